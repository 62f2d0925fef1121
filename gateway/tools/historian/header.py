"""Finds a sheet's separator and its header, among titles and preambles."""

from gateway.site.site import Site
from gateway.tools.historian import dates, headings
from gateway.tools.historian.cells import is_number
from gateway.tools.historian.columns import Columns
from gateway.tools.historian.headings import Names
from gateway.tools.historian.layout import MOST_HEADER_ROWS, Layout, NothingWanted, is_data, is_time
from gateway.tools.historian.sheets import Line, Sheet


def find_layout(sheet: Sheet, names: Names, site: Site) -> Layout:
    best: tuple[int, str, list[Line], int] | None = None
    heads = []
    for separator, head in sheet.heads():
        heads.append((separator, head))
        for index, (_, cells) in enumerate(head):
            if len(cells) > 1 and (score := _score(cells, names, site)):
                # Of equal rows the last is the header, unless data lie between them.
                again = best and score == best[0] and best[2] is head
                if not best or score > best[0] or (again and not _has_data(head[best[3] + 1 : index])):
                    best = (score, separator, head, index)
    if best:
        _, separator, head, index = best
        return Columns(sheet, names, site, separator, head, index).layout()
    counts = [sum(is_data(cells) for _, cells in head) for _, head in heads]
    for (separator, head), count in zip(heads, counts, strict=True):
        if 2 * count > max(counts) and (start := _start_of_data(head)) is not None:
            headed = start > 0 and len(head[start - 1][1]) >= len(head[start][1])
            return Columns(sheet, names, site, separator, head, start - 1, headed=headed).layout()
    raise NothingWanted(
        f"{sheet.name}: has no column named time, nor one for any input or sensor; is this the right file?"
    )


def _score(cells: list[str], names: Names, site: Site) -> int:
    """How much a row looks like the header; 0 if it cannot be."""
    if any(map(dates.is_date, cells[:8])):
        return 0
    options, words = site.config.data, [cell for cell in cells if cell and not is_number(cell)]
    roles = {headings.role(word) for word in words}
    given = {headings.plain(word) for word in words}
    for role, label in (
        ("time", options.time_column),
        ("tag", options.tag_column),
        ("value", options.value_column),
    ):
        if label and headings.plain(label) in given:
            roles.add(role)
    timed = bool(roles & {"time", "date"})
    if {"tag", "value"} <= roles:
        return 3 if timed else 1
    if not timed and len(words) < len(list(filter(None, cells))):
        return 0  # a row of a long file, or a setting in the preamble
    found = {match.variable for word in words for match in names.matches(word) if match.role == "value"}
    return 2 * len(found) + timed if found else 0


def _has_data(lines: list[Line]) -> bool:
    return sum(is_data(cells) for _, cells in lines[:MOST_HEADER_ROWS]) > 0


def _start_of_data(head: list[Line]) -> int | None:
    """The first of the like rows that the head ends with, a footer aside."""
    rows = [index for index, (_, cells) in enumerate(head) if is_data(cells)]
    if not rows:
        return None
    middle = head[rows[len(rows) * 3 // 4]][1]
    timed = [is_time(cell) for cell in middle]
    return next(i for i in rows if len(head[i][1]) == len(middle) and [*map(is_time, head[i][1])] == timed)
