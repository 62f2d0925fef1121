"""A table's header: the row that names its columns, and what the further rows say of each."""

from collections.abc import Callable

from gateway.tools.historian import dates, headings
from gateway.tools.historian.cells import is_number
from gateway.tools.historian.headings import Names
from gateway.tools.historian.stated_units import units_in
from gateway.tools.historian.tables import Table

_SAMPLED_CELLS = 30
_MOST_SHOWN = 300  # characters


class Header:
    def __init__(self, table: Table, names: Names) -> None:
        self._table, self._cells = table, dict[int, list[str]]()
        self.remarks: list[str] = []
        self.misfit = False
        """Whether the rows have more cells than there are headings, and nothing shows which have none."""
        rows = table.header_rows()
        usual = max(range(len(rows)), key=lambda i: (*self._naming(rows[i][1]), -i), default=0)

        def named(index: int) -> int:
            words = [cell for cell in rows[index][1] if index == usual or not headings.column_number(cell)]
            return len({m.variable for word in words for m in names.matches(word) if m.role == "value"})

        chosen = max(range(len(rows)), key=lambda i: (named(i), i == usual, i), default=0)
        self.line, self.headings = (rows[chosen][0], [*rows[chosen][1]]) if rows else (table.first or 1, [])
        self._further = [
            [*cells]
            for i, (_, cells) in enumerate(rows)
            if i != chosen and (i >= min(chosen, usual) or _is_of_units(cells))
        ]
        if figures := [str(n) for n, cells in rows[chosen + 1 :] if any(map(is_number, cells))]:
            self.remarks.append(
                f"line {', '.join(figures)}: taken as part of the header, in spite of numbers"
            )
        if rows:
            self._make_room()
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

    def _make_room(self) -> None:
        """For cells that most rows have and the header has not."""
        table, known = self._table, len(self.headings)
        if 2 * sum(any(cells[known:]) for cells in table.sample) <= len(table.sample):
            return
        width = max(i for i in range(table.width) if i <= known or self.cells(i)) + 1
        surplus, dated = width - known, self.mostly(dates.is_time, table.key)
        timed = [i for i, cell in enumerate(self.headings) if headings.role(cell) in ("time", "date")]
        places = [i for i in range(width) if not self.cells(i)]
        if len(places) != surplus:
            places = list(range(known, width))
            if dated and timed and timed[0] + surplus == table.key:  # the rows are numbered
                places = list(range(surplus))
            elif dated and surplus == len(timed) == 1 and self.mostly(dates.is_time_of_day, table.key + 1):
                places = [table.key + 1]
            elif table.separator == " " or (
                any(self.mostly(is_number, i) for i in places)
                and (not dated or (table.separator == "," and self.mostly(str.isdigit, width - 1)))
            ):
                self.misfit = True
                return
        for cells in (self.headings, *self._further):
            for place in places:
                cells.insert(place, "")
        self.remarks.append(
            f"its rows have {width} cells under {known} headings, and column "
            f"{', '.join(str(place + 1) for place in places)} was taken to have none"
        )

    def _spread_names(self) -> None:
        """A name may stand once above several roles, as a merged cell leaves it."""
        starts = [i for i in range(self.width) if self.headings[i] or not self.below(i)]
        for start, end in zip(starts, [*starts[1:], self.width], strict=False):
            roles = [headings.role(cell) for i in range(start, end) for cell in self.below(i)]
            if self.below(start) and "value" in roles:
                self.headings[start:end] = [self.headings[start]] * (end - start)


def _is_of_units(cells: list[str]) -> bool:
    return headings.role(cells[0]) == "unit"
