"""A table's header: the row that names its columns, and what the further rows say of each."""

import re
from collections.abc import Callable

from gateway.errors import BadInput
from gateway.tools.historian import dates, headings
from gateway.tools.historian.cells import is_number
from gateway.tools.historian.headings import Names
from gateway.tools.historian.stated_units import units_in
from gateway.tools.historian.tables import Table

_SAMPLED_CELLS = 30
_MOST_LINES_SHOWN = 20
_MOST_SHOWN = 300  # characters


class Header:
    def __init__(self, table: Table, names: Names) -> None:
        self._table, self._cells = table, dict[int, list[str]]()
        self.remarks: list[str] = []
        rows = table.header_rows()
        section = table.section_start()
        usual = max(
            range(len(rows)), key=lambda i: (rows[i][0] > section, *self._naming(rows[i][1]), -i), default=0
        )

        def named(index: int) -> int:
            words = [
                cell
                for cell in rows[index][1]
                if index == usual or not 0 < headings.column_number(cell) <= table.width
            ]
            return len({m.variable for word in words for m in names.matches(word) if m.role == "value"})

        chosen = max(range(len(rows)), key=lambda i: (named(i), i == usual, i), default=0)
        self.line, self.headings = (rows[chosen][0], [*rows[chosen][1]]) if rows else (table.first, [])
        self._further = [
            [*cells]
            for i, (_, cells) in enumerate(rows)
            if i != chosen and (i >= min(chosen, usual) or _is_of_units(cells))
        ]
        figures = [
            str(n) for n, cells in table.above if n >= self.line and _has_figures(cells, self.headings)
        ]
        if rows and figures:
            lines = ", ".join(figures[:_MOST_LINES_SHOWN])
            self.remarks.append(f"line {lines}: holds numbers, but was taken as part of the header")
        if rows and not self._make_room():
            misfit = (
                f"line {self.line}: has fewer headings than the rows have cells, as in "
                f"{' | '.join(table.sample[0])[:80]!r}; if commas split its numbers, save it with semicolons"
            )
            if named(chosen):
                remedy = "otherwise give each column by its number, with --column and --time-column"
                raise BadInput(f"{table.name}: {misfit}; {remedy}")
            self.remarks.append(f"{misfit}; the headings were not used")
            self.headings, self._further = [], []
        self.width = max(len(self.headings), table.width)
        for cells in (self.headings, *self._further):
            cells += [""] * (self.width - len(cells))
        self._spread_names()

    def below(self, column: int) -> list[str]:
        """The words that the further rows have for this column."""
        cells = (cells[column] for cells in self._further)
        return [cell for cell in cells if cell and not is_number(cell) and not dates.is_time(cell)]

    def units(self, column: int) -> tuple[str, ...]:
        """What may be its unit, the likeliest first."""
        declared = [cells[column] for cells in self._further if _is_of_units(cells) and column]
        further = [text for cell in declared or self.below(column) for text in (*units_in(cell), cell)]
        return tuple(filter(None, (*units_in(self.headings[column]), *further)))

    def label(self, column: int) -> str:
        """Enough of its labels to tell it from its namesakes."""
        heading = self.headings[column]
        more = self.below(column)[:1] if not heading or self.headings.count(heading) > 1 else []
        return " / ".join(filter(None, (heading, *more)))[:80]

    def listed(self) -> str:
        has = ", ".join(map(repr, self.headings))[:_MOST_SHOWN]
        return f"the header has {has}" if any(self.headings) else "it has no header"

    def find(self, label: str) -> int | None:
        """By a heading, or else by a number."""
        for same in (str.strip, headings.plain, lambda text: headings.plain(headings.bare(text))):
            for cells in (self.headings, *(() if label.isdigit() else self._further)):
                if found := [i for i in range(self.width) if same(cells[i]) == same(label) != ""]:
                    return found[0]
        return number - 1 if 0 < (number := headings.column_number(label)) <= self.width else None

    def cells(self, column: int, most: int | None = _SAMPLED_CELLS) -> list[str]:
        """The first that are filled."""
        if column not in self._cells:
            self._cells[column] = [row[column] for row in self._table.sample if any(row[column : column + 1])]
        return self._cells[column][:most]

    def mostly(self, test: Callable[[str], object], column: int) -> bool:
        cells = self.cells(column)
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def _naming(self, cells: list[str]) -> tuple[bool, int, bool, int]:
        """Names differ from each other, more than roles, units and settings do."""
        labels = {cell for cell in cells[: self._table.width or None] if cell and not dates.is_time(cell)}
        roles = [*map(headings.role, labels)]
        timed = "time" in roles or "date" in roles
        describing = not timed and (_is_of_units(cells) or {"set point", "value"} <= {*roles})
        return not describing, len(labels), timed, sum(not is_number(label) for label in labels)

    def _make_room(self) -> bool:
        """For cells that most rows have and the header has not. False if nothing shows which they are."""
        table, known = self._table, len(self.headings)
        if 2 * sum(any(cells[known:]) for cells in table.sample) <= len(table.sample):
            return True
        width = max(i for i in range(max(table.width, known + 1)) if i <= known or self.cells(i)) + 1
        surplus, dated = width - known, self.mostly(dates.is_time, table.key)
        timed = [i for i, cell in enumerate(self.headings) if headings.role(cell) in ("time", "date")]
        places = [i for i in range(width) if not self.cells(i)]
        if len(places) != surplus:
            places = list(range(known, width))
            if timed and not dated and self.mostly(dates.is_time, timed[0] + surplus):  # rows are numbered
                places = list(range(surplus))
            elif dated and surplus == len(timed) == 1 and self.mostly(dates.is_time_of_day, table.key + 1):
                places = [table.key + 1]
            elif table.separator == " " or (
                any(self.mostly(is_number, i) for i in places)
                and (not dated or (table.separator == "," and self.mostly(str.isdigit, width - 1)))
            ):
                return False
        for cells in (self.headings, *self._further):
            for place in places:
                cells.insert(place, "")
        self.remarks.append(
            f"its rows have {width} cells under {known} headings, and column "
            f"{', '.join(str(place + 1) for place in places)} was taken to have none"
        )
        return True

    def _spread_names(self) -> None:
        """A name may stand once above several roles, as a merged cell leaves it."""
        starts = [i for i in range(self.width) if self.headings[i] or not self.below(i)]
        for start, end in zip(starts, [*starts[1:], self.width], strict=False):
            roles = [headings.role(cell) for i in range(start, end) for cell in self.below(i)]
            if self.below(start) and "value" in roles:
                self.headings[start:end] = [self.headings[start]] * (end - start)


def _has_figures(cells: list[str], names: list[str]) -> bool:
    """Whether it might have been a row. Names may begin with a digit, and channels with a zero."""
    if cells == names:
        return any(is_number(cell) and not re.fullmatch(r"0\d+", cell) for cell in cells)
    return any(is_number(cell) or re.match(r"\d{2,4}[-./]\d*", cell) for cell in cells)


def _is_of_units(cells: list[str]) -> bool:
    return headings.role(cells[0]) == "unit"
