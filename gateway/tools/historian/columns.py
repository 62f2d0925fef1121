"""Works out a layout from a table's header and its first rows."""

import itertools
import re

from gateway.errors import BadInput
from gateway.tools.historian import headings
from gateway.tools.historian.cells import is_quality, is_value
from gateway.tools.historian.header import Header
from gateway.tools.historian.headings import Match, Names
from gateway.tools.historian.layout import Column, Group, Layout, NothingWanted, NoTime
from gateway.tools.historian.roles import Roles
from gateway.tools.historian.tables import Table
from gateway.tools.historian.times import WINCC_DAYS
from gateway.tools.historian.wanted import Wanted

_MOST_SHOWN = 300  # characters
_VAGUE_TIMES = ("", "t", "ts", "sampletime")  # each may as well head a temperature or a setting


class Columns:
    """Only in its sheet's `main` table is a variable found by a number, or by anything but its name."""

    def __init__(self, table: Table, wanted: Wanted, *, main: bool) -> None:
        sheet = table.sheet
        self._file_labels = [*filter(None, (sheet.title, sheet.path.name, sheet.path.stem, str(sheet.path)))]
        self.names = Names(wanted, self._file_labels)
        self.header = header = Header(table, self.names)
        self._table, self._wanted, self._options, self._main = table, wanted, wanted.options, main
        self._headings, self._mostly, self._layout = header.headings, header.mostly, Layout(header)
        self._all = range(header.width)
        self._known, self._taken = Roles(header, self.names, wanted.options.good_quality), set[int]()
        keys = [headings.plain(heading).replace("_", "") for heading in self._headings]
        if "timestring" in keys and "timems" in keys:
            self._layout.wincc_days = keys.index("timems")

    def layout(self) -> Layout:
        known = self._known
        layout = self._layout
        values = self._values()
        self._taken = {*values.values()}
        if not values and (tag := self._tag_column()) is not None:
            layout.tag, layout.unit = tag, known.roles.index("unit") if "unit" in known.roles else None
            values = {"": self._only_value(f"holds tags in column {layout.heading(tag)}")}
        values = values or self._single_tag()
        layout.where = [(self._given(label, "--where"), text) for label, text in self._options.where.items()]
        headed = {"time", "date"} & {*known.roles}
        paired = not headed and all(self._column(name, "time") is not None for name in values)
        groups: dict[tuple[int, ...], list[Column]] = {}
        for name, column in values.items():
            time, stamp = self._times(name, column, paired=paired)
            column += time[:1] == (column,) and column in known.dated  # the name is above the times
            quality = self._quality(name, column)
            validity = quality is not None and "validity" in (known.roles[quality], *known.parts(quality))
            groups.setdefault(time, []).append(Column(name, column, quality, validity, stamp))
        for time, columns in groups.items():
            layout.groups.append(Group(time, self._unit(time), self._milliseconds(time), columns))
            layout.zone = next(filter(None, (headings.zone(self._headings[i]) for i in time)), layout.zone)
        return layout

    def value_columns(self) -> list[int]:
        """All that may be given to a variable, for a reader who names none."""
        known = self._known
        try:
            times = {i for column in self._all for i in self._time(column)}
        except NoTime:
            times = set()
        times |= {i for i in self._shared_times() if not self._is_vague(i)}
        times |= {*known.dated, *known.clocks, self._layout.wincc_days or -1}
        times.add(self._milliseconds(tuple(sorted(times & {*known.dated, *known.clocks}))[-1:]) or -1)
        labelled = {i for i in self._all if re.search(r"_(?:time|quality|status)$", known.plain[i])}
        labelled = {i for i in labelled if known.owner(i) is not None}
        rest = [i for i in self._all if i not in {*times, *known.qualities, *labelled}]
        return [i for i in rest if any(map(is_value, self.header.cells(i, None)))]

    def likely_tag_column(self) -> int | None:
        """That of a long file, as far as the table alone can tell."""
        known = self._known
        if self._options.tag_column:
            return self._given(self._options.tag_column, "--tag-column")
        texts = known.texts()
        valued = [i for i in self._all if known.roles[i] == "value" or known.plain[i].endswith("_value")]
        nameless = not any(self._headings) and len(self._headings) == 3
        if len(valued) != 1 and not self._options.value_column and not nameless:
            return None
        named = [i for i in self._all if known.roles[i] == "tag"]
        return max(named or texts, key=lambda i: len({*self.header.cells(i, None)}), default=None)

    def _values(self) -> dict[str, int]:
        found = {name: i for name in self.names.labels if (i := self._column(name, "value")) is not None}
        closest = {
            name: min(m for m in self._known.matches[i] if m.variable == name) for name, i in found.items()
        }
        for name, i in list(found.items()):
            rivals = [m for other, m in closest.items() if other != name and found.get(other) == i]
            if closest[name].closeness in (1, 2, 3, 4) and rivals:  # names that differ only in letter case
                if min(rivals).closeness >= closest[name].closeness:
                    raise self._fault(f"column {self._headings[i]} fits two variables; give each its own")
                del found[name]
        if self._options.tag_column or {"tag", "value"} <= {*self._known.roles} or not self._main:
            return self._wanted.positions | found  # a long file may number its tags
        padding = "" if any(map(str.isdigit, self._headings)) else "0"  # 03 is a column, but 0003 a channel
        labels = {name: labels[0] for name, labels in self.names.labels.items()}
        numbers = {
            name: headings.column_number(label.removeprefix(padding)) for name, label in labels.items()
        }
        return self._wanted.positions | {n: i - 1 for n, i in numbers.items() if i - 1 in self._all} | found

    def _column(self, name: str, *roles: str) -> int | None:
        known = self._known
        fitting: list[tuple[Match, int]] = sorted(
            (match, i) for i in self._all for match in known.matches[i] if match.variable == name
        )
        fitting = [(match, i) for match, i in fitting if match.role in roles]
        best = list(dict.fromkeys(i for match, i in fitting if match.closeness == fitting[0][0].closeness))
        if len(best) > 1:  # one name above several columns, and below it what each holds
            undated = [
                i for i in best if i not in known.dated and known.subrole(i) not in ("time", "quality")
            ]
            best = [i for i in best if known.subrole(i) in roles] or undated or best
        if len(best) > 1 and "value" in roles:
            listed = ", ".join(f"{i + 1} is {self.header.label(i)!r}" for i in best)[:_MOST_SHOWN]
            remedy = f"choose by number, as in --column {name}=NUMBER"
            raise self._fault(f"has {len(best)} columns named {name} ({listed}); {remedy}")
        return best[0] if best else None

    def _tag_column(self) -> int | None:
        named = [i for i in self._all if self._known.roles[i] == "tag"]
        if self._options.tag_column or not self._main:
            return self.likely_tag_column() if self._options.tag_column or named else None
        seen: dict[int, set[str]] = {i: set() for i in (*named, *self._known.texts())}
        for _, cells in self._table.lines(hashed=True) if seen else ():  # it may be sorted by tag
            for i, known in seen.items():
                if i < len(cells) and cells[i] not in known:
                    if self.names.matches(cells[i]):
                        return i
                    known.update(cells[i : i + 1] if len(known) < 10_000 else ())
        return None if self._named_for() and not named else self.likely_tag_column()

    def _named_for(self) -> list[str]:
        found = next(filter(None, map(self.names.matches, (*self._file_labels, "value"))), [])
        return [match.variable for match in found if match.role == "value" and self._main]

    def _single_tag(self) -> dict[str, int]:
        """A file of one tag is named for it, or else the site has only one."""
        wanted, tags = self._named_for(), list(self._wanted.nodes)
        alone = self._main and len(tags) == 1 and not self._options.columns
        if not wanted and alone and len(free := self._free()) == 1:
            wanted = tags if not self._headings[free[0]] or self._known.roles[free[0]] == "value" else []
        if wanted:
            return dict.fromkeys(wanted, self._only_value(f"is named for {wanted[0]}"))
        missing, given = list(self._wanted.required), self._options.columns
        label = "HEADING" if any(self._headings) else "NUMBER"
        label = self._table.sheet.path.name if label == "NUMBER" and len(self._free()) == 1 else label
        listed = ", ".join(f"{given[name]!r} (for {name})" if name in given else name for name in missing)
        raise NothingWanted(
            f"{self._table.name}: has no column named {listed[:_MOST_SHOWN]} ({self.header.listed()}); "
            f"say which is which, as in --column {''.join(missing[-1:])}={label}"
        )

    def _free(self) -> list[int]:
        """The columns that may be values."""
        try:
            time = self._time(self._all[-1])
        except NoTime:
            time = ()
        taken = {*time, self._milliseconds(time), self._layout.tag, self._layout.wincc_days}
        rest = [i for i in self._all if i not in taken and self._known.roles[i] in (None, "value")]
        rest = rest or [i for i in self._all if self._known.roles[i] == "set point"]
        filled = [i for i in rest if self.header.cells(i) and i not in self._known.qualities]
        return [i for i in filled if not self._mostly(is_quality, i)] or rest[:1]

    def _only_value(self, because: str) -> int:
        if self._options.value_column:
            return self._given(self._options.value_column, "--value-column")
        candidates = [i for i in self._all if self._known.roles[i] == "value"] or self._free()
        candidates = [i for i in candidates if self._known.plain[i].endswith("_value")] or candidates
        if len(candidates) != 1:
            remedy = f"no one column of values ({self.header.listed()}); name it with --value-column"
            raise NothingWanted(f"{self._where()}: {because}, but {remedy}")
        return candidates[0]

    def _times(self, name: str, column: int, *, paired: bool) -> tuple[tuple[int, ...], int | None]:
        """The columns of the row's time, and that of the value's source time."""
        known = self._known
        if self._options.rows_are_periods:
            return (), None
        if column in known.dated and column + 1 in self._all:
            return (column,), None
        own = self._column(name, "time")
        if not self._options.time_column:
            if own is not None and (paired or not self._shared_times()):
                return (own,), None
            before = column - 1  # a pair of columns under one name
            if (before in known.dated or (column and known.subrole(before) == "time")) and (
                self._headings[before] == self._headings[column] != ""
                or (self._wanted.positions and known.owner(before) == column)
            ):
                return (before,), None
        return self._time(column), None if name in self._wanted.inputs else own

    def _shared_times(self) -> list[int]:
        """The likeliest first."""
        known = self._known
        headed = {i for i in self._all if known.roles[i] in ("time", "date") and self._may_be_time(i)}
        found = {*headed, *(i for i in known.dated if not known.parts(i))}
        found = found or {i for i in known.clocks if not known.parts(i)}
        whole = known.dated.difference(known.days)
        return sorted(
            found,
            key=lambda i: (
                self._headings[i].strip("_").casefold() != "time",
                i not in whole,
                i not in headed,
                i in known.dated,
                i,
            ),
        )

    def _is_vague(self, column: int) -> bool:
        return (
            self._known.plain[column] in _VAGUE_TIMES
            and self._known.numeric(column)
            and not self._unit((column,))
        )

    def _may_be_time(self, column: int) -> bool:
        """Numbers under a vague heading, or none, must be in order, and be no variable's."""
        if not self._is_vague(column):
            return True
        cells = [cell.replace(",", ".") for cell in self.header.cells(column)]
        numbers = [float(cell) for cell in cells if re.fullmatch(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", cell)]
        rising = [b > a for a, b in itertools.pairwise(numbers) if a != b]
        ordered = min(sum(rising), len(rising) - sum(rising)) <= len(rising) // 10
        moving = bool(rising) or len(numbers) < 2 or self._layout.tag is not None
        return ordered and moving and column not in self._taken and "°" not in self._headings[column]

    def _time(self, column: int) -> tuple[int, ...]:
        known = self._known
        candidates, days = self._shared_times(), self._layout.wincc_days
        if self._options.rows_are_periods:
            return ()
        if self._options.time_column:
            chosen = self._given(self._options.time_column, "--time-column")
        elif days is not None and self._wanted.period < 1:  # its TimeString has whole seconds
            chosen = days
        elif candidates:
            twins = [i for i in candidates if self._headings[i] == self._headings[candidates[0]]]
            twins = [i for i in twins if (i in known.dated) == (candidates[0] in known.dated)]
            chosen = max((i for i in twins if i < column), default=twins[0])
        elif not any(self._headings) and len(self._all) > 1 and self._may_be_time(0):
            chosen = 0
        else:
            raise NoTime(self._where(), self.header.listed())
        self._layout.time_guessed = not self._options.time_column and self._is_vague(chosen)
        days_alone = known.days
        if known.clocks and days_alone and chosen in (*known.clocks, *days_alone):
            day, clock = (min(group, key=lambda i: abs(i - chosen)) for group in (days_alone, known.clocks))
            return day, clock
        return (chosen,)

    def _unit(self, time: tuple[int, ...]) -> str | None:
        if not time or time[0] == self._layout.wincc_days:
            return WINCC_DAYS if time else "s"
        labels = [self._headings[time[0]], *self.header.below(time[0])]
        return self._options.time_unit or next(filter(None, map(headings.time_unit, labels)), None)

    def _milliseconds(self, time: tuple[int, ...]) -> int | None:
        """A column of them beside times in whole seconds."""
        if not time or not all(
            re.search(r":\d\d:\d\d(?![.,:;]0*[1-9])", c) for c in self.header.cells(time[-1])
        ):
            return None
        found = (i for i in self._all if self._known.roles[i] == "milliseconds" and i not in self._taken)
        return next((i for i in found if all(len(c) <= 3 for c in self.header.cells(i, None))), None)

    def _quality(self, name: str, column: int) -> int | None:
        known = self._known
        if (own := self._column(name, "quality", "validity")) is not None:
            return own
        qualities = [i for i in known.qualities if i not in self._taken and i != column]
        if self._layout.tag is None:
            owners = {i: known.owner(i) for i in qualities}
            if owned := [i for i in qualities if owners[i] == column]:
                return owned[0]
            listed = [i for i in qualities if owners[i] is None and known.roles[i]]
            if len(listed or qualities) > 1:
                return column + 1 if owners.get(column + 1, column) is None else None
            qualities = listed or [i for i in qualities if owners[i] is None]
        return min(
            qualities, key=lambda i: (not self._mostly(is_quality, i), not known.roles[i]), default=None
        )

    def _given(self, label: str, flag: str) -> int:
        if (column := self.header.find(label)) is None:
            raise NothingWanted(
                f"{self._where()}: has no column {label!r} ({self.header.listed()}); check {flag}"
            )
        return column

    def _where(self) -> str:
        return f"{self._table.name}: line {self.header.line}"

    def _fault(self, message: str) -> BadInput:
        return BadInput(f"{self._where()}: {message}")
