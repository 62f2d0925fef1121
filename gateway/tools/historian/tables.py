"""Finds the tables of a sheet by their shape, whoever wrote it.

A table is a run of rows that have a time or a number in the same column, its key. What stands above the run
is its header and preamble. What follows it is a footer, or the header of the next table.
"""

import itertools
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

from gateway.errors import BadInput
from gateway.site.data_schema import DataTable
from gateway.tools.historian import headings
from gateway.tools.historian.cells import is_number
from gateway.tools.historian.dates import is_time
from gateway.tools.historian.sheets import Line, Sheet

_HEADER_WITHIN = 1000  # lines
_LARGEST_HEAD = 4_000_000  # characters
_MOST_HEADER_ROWS = 40
_MOST_TABLES = 200
_SAMPLED_CELLS = 200_000
_FEWEST_ROWS = 3


@dataclass
class Table:
    sheet: Sheet
    separator: str
    name: str
    """For messages."""
    key: int
    above: list[Line]
    sample: list[list[str]]
    """The first rows."""
    first: int
    last: int
    skipped: set[int] = field(default_factory=set)
    """The lines of headers that are repeated among the rows."""
    footer: list[Line] = field(default_factory=list)
    """Its first line and its last."""

    @property
    def width(self) -> int:
        return _usual_width(self.sample)

    def header_rows(self) -> list[Line]:
        """Those above it that are wide enough to label its columns."""
        width = self.width
        return [
            (number, cells)
            for number, cells in self.above[-_MOST_HEADER_ROWS:]
            if len(cells) >= width
            or (
                len(cells) > max(width // 2, 1)
                and not _is_figure(_cell(cells, self.key))
                and not any(map(_kind, cells))
            )
        ]

    def section_start(self) -> int:
        """The line of the last title above it, such as `[Data]` after an empty line, or 0."""
        pairs = itertools.pairwise(self.above)
        return max((n for (m, _), (n, cells) in pairs if n > m + 1 and not any(cells[1:])), default=0)

    def lines(self, *, hashed: bool = False) -> Iterator[Line]:
        with closing(self.sheet.lines(self.separator, self.first, hashed=hashed)) as lines:
            for line in lines if self.sample else ():
                if line[0] not in self.skipped:
                    yield line
                if line[0] >= self.last:
                    return

    def goes_on(self, cells: list[str]) -> bool:
        """A mistyped time counts too, so that it is reported and not passed over."""
        cell = _cell(cells, self.key) or next(filter(None, cells))
        return _is_figure(cell)

    def is_like(self, cells: list[str]) -> bool:
        row = self.sample[0]
        return len(cells) == len(row) and _kind(_cell(cells, self.key)) == _kind(_cell(row, self.key))


@dataclass(frozen=True)
class _Run:
    start: int
    end: int
    key: int
    headed: bool
    certain: bool


def find_tables(sheet: Sheet, options: DataTable) -> list[Table]:
    """Reads the sheet to its end."""
    time_label = options.time_column
    if (opening := _opening(sheet, options)) is None:
        return []
    separator, run = opening
    with closing(sheet.scan(separator)) as lines:
        window = list(itertools.islice(lines, run.end))
        tables, ahead = [_table(sheet, separator, window, run)], deque[Line]()
        while line := ahead.popleft() if ahead else next(lines, None):
            table = tables[-1]
            if table.sample and not table.footer and table.goes_on(line[1]):
                table.last = line[0]
                continue
            ahead.appendleft(line)
            ahead += _head(lines, _HEADER_WITHIN - len(ahead))
            window = list(ahead)
            found = next((run for run in _runs(window, time_label, loose=False) if run.certain), None)
            # Without a table in it, the window's end may still be the header of one.
            used = (
                found.end
                if found
                else len(window) - _MOST_HEADER_ROWS * (len(window) > 2 * _MOST_HEADER_ROWS)
            )
            ahead = deque(window[used:])
            if following := _after_break(table, window[:used], found, time_label):
                tables.append(following)
            if len(tables) > _MOST_TABLES:
                raise BadInput(
                    f"{sheet.name}: line {line[0]}: has over {_MOST_TABLES} tables; split the file"
                )
    for number, table in enumerate(tables if len(tables) > 1 else (), start=1):
        table.name += f", table {number}"
    return tables


def _after_break(table: Table, window: list[Line], run: _Run | None, time_label: str | None) -> Table | None:
    """Either the table goes on after some stray lines or its own header, or another one begins."""
    gap = window[: run.start] if run else window
    following = _table(table.sheet, table.separator, window, run, table.last) if run else None
    begins = window[-1][0] + 1
    if run and following:
        known = {tuple(cells) for _, cells in table.above}
        labels = [cells for _, cells in following.header_rows() if len({*cells} - {""}) > 1]
        repeated = any(tuple(cells) in known for cells in labels)
        new = [cells for cells in labels if tuple(cells) not in known and not any(map(_kind, cells))]
        new = new if repeated else labels
        old = {cell for cells in known for cell in cells if cell}
        titled = bool(gap) and (gap[0][0] > table.last + 1 or len({*gap[0][1]} - {""}) == 1)
        renamed = any(titled or old.intersection(cells) or _timed(cells, time_label) for cells in new)
        reshaped = not table.is_like(following.sample[0]) and (new or (titled and run.key != table.key))
        if table.sample and not renamed and not reshaped:
            if repeated:
                table.skipped.update(number for number, cells in gap if not table.is_like(cells))
            table.last, table.footer = following.last, []
            return None
        begins = min((number for number, _ in following.header_rows()), default=following.first)
    for line in gap if table.sample else ():  # too few rows to make a run may follow a stray line
        if line[0] >= begins and not table.is_like(line[1]):
            break
        if table.is_like(line[1]) and not _has_header(table):
            table.last, table.footer = line[0], []
        else:
            table.footer = [*table.footer[:1], line]
    return following


def _has_header(table: Table) -> bool:
    return any(len({*cells} - {""}) > 1 and not any(map(_kind, cells)) for _, cells in table.footer)


def _table(sheet: Sheet, separator: str, head: list[Line], run: _Run, after: int = 0) -> Table:
    above, rows = head[: run.start], [cells for _, cells in head[run.start : run.end]]
    sample = rows[: max(_SAMPLED_CELLS // max(_usual_width(rows), 1), _FEWEST_ROWS)]
    first = (above[-1][0] if above else after) + 1
    return Table(sheet, separator, sheet.name, run.key, above, sample, first, head[run.end - 1][0])


def _opening(sheet: Sheet, options: DataTable) -> tuple[str, _Run] | None:
    """The separator and the first table. A wrong separator leaves most digits in cells that mean nothing."""
    found, bare, time_label = [], None, options.time_column
    for separator in sheet.separators():
        with closing(sheet.scan(separator)) as lines:
            head = _head(lines, _HEADER_WITHIN)
        run = next((run for run in _runs(head, time_label, loose=False) if run.certain), None)
        if run := run or max(
            _runs(head, time_label, loose=True), key=lambda r: r.end - r.start, default=None
        ):
            rows = head[run.start :]
            if options.rows_are_periods and run.start == 1 and _is_one_column(head):
                return separator, run
            some = rows[:: len(rows) // 30 + 1]
            digits = sum(sum(map(str.isdigit, cell)) for _, cells in some for cell in cells if _kind(cell))
            found.append((digits * len(rows) / len(some), separator, run))
        elif not bare and head and len(head[-1][1]) > 1 and _timed(head[-1][1], time_label):
            bare = separator, _Run(len(head), len(head), 0, headed=True, certain=False)
    found = [each for each in found if each[2].certain] or found
    if not found:
        return bare
    most = max(digits for digits, _, _ in found)
    first = next(each for each in found if 2 * each[0] > most)
    headed = (each for each in found if each[2].headed and each[0] >= first[0] and each[1] != " ")
    return (first if first[2].headed else next(headed, first))[1:]


def _is_one_column(head: list[Line]) -> bool:
    """Under a single heading, 20,5 is one number."""
    return all(len(cells) == 1 for _, cells in head) and "," not in head[0][1][0]


def _runs(head: list[Line], time_label: str | None, *, loose: bool) -> Iterator[_Run]:
    """A row has a time, or begins with a number; a setting begins with its name. If `loose`, any will do."""
    timed: list[int] = []
    index = 0
    while index < len(head):
        cells = head[index][1]
        kinds = [*map(_kind, cells)]
        keys = [i for i in timed if _cell(kinds, i)] + [i for i, kind in enumerate(kinds) if kind == "time"]
        named = _timed(cells, time_label)
        if not named or kinds.count("") < 2:  # a header may begin with a number too
            keys += [i for i, kind in enumerate(kinds if loose else kinds[:1]) if kind]
        end = index + 1
        if keys and "value" not in map(headings.role, cells[keys[0] + 1 :] if "number" not in kinds else ()):
            key = keys[0]
            while end < len(head) and _kind(_cell(head[end][1], key)) == kinds[key]:
                end += 1
            certain = _is_table([row for _, row in head[index:end]], key, headed=key in timed)
            yield _Run(_start(head, index, key), end, key, key in timed, certain)
        timed = named or timed
        index = end


def _is_table(rows: list[list[str]], key: int, *, headed: bool) -> bool:
    """As against a few lines of a preamble that happen to be alike."""
    names = {row[0] for row in rows if row[0] and not _kind(row[0])}
    if len(names) == len(rows) <= _MOST_HEADER_ROWS:  # settings, each with its own name
        return False
    valued = any(is_number(cell) for row in rows for i, cell in enumerate(row) if i != key)
    if len(rows) < _FEWEST_ROWS:
        return headed and valued
    return headed or valued or (len(rows[0]) > 1 and not is_number(rows[0][key]))


def _start(head: list[Line], start: int, key: int) -> int:
    """A mistyped time or a stray line may have parted the first rows from the run."""
    width = len(head[start][1])
    for index in range(start - 1, -1, -1):
        cells = head[index][1]
        cell, others = _cell(cells, key), cells[:key] + cells[key + 1 :]
        if len(cells) == width and _is_figure(cell) and any(map(is_number, others)):
            start = index
        elif any(others) and len(cells) >= width:
            break
    return start


def _head(lines: Iterator[Line], count: int) -> list[Line]:
    head, size = [], 0
    for line in itertools.islice(lines, max(count, 0)):
        head.append(line)
        if (size := size + len(line[1]) + sum(map(len, line[1]))) > _LARGEST_HEAD:
            break
    return head


def _timed(cells: list[str], time_label: str | None) -> list[int]:
    given = headings.plain(time_label or "")
    return [
        i
        for i, cell in enumerate(cells)
        if cell[:1]
        and not _kind(cell)
        and (headings.role(cell) in ("time", "date") or headings.plain(cell) == given != "")
    ]


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _is_figure(cell: str) -> bool:
    return cell[:1].isdigit() or bool(_kind(cell))


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "time" if is_time(cell) else ""


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""
