"""Works out a layout from a header and the first rows below it."""

from collections.abc import Callable, Iterator

from gateway.errors import BadInput
from gateway.site.site import Site
from gateway.tools.historian import dates, headings
from gateway.tools.historian.cells import is_number, is_quality
from gateway.tools.historian.headings import Match, Names
from gateway.tools.historian.layout import (
    MOST_HEADER_ROWS,
    Column,
    Group,
    Layout,
    NothingWanted,
    is_row,
    is_time,
)
from gateway.tools.historian.sheets import Line, Sheet
from gateway.tools.historian.times import WINCC_DAYS

_SAMPLED_ROWS = 30
_MOST_SHOWN = 300  # characters


class Columns:
    """The header is row `index` of the head. Unless `headed`, that is only the last row before the data."""

    def __init__(
        self,
        sheet: Sheet,
        names: Names,
        site: Site,
        separator: str,
        head: list[Line],
        index: int,
        *,
        headed: bool = True,
    ) -> None:
        self._sheet, self._names, self._site, self._options = sheet, names, site, site.config.data
        below = head[index + 1 :]
        skipped = next((i for i, (_, cells) in enumerate(below[:MOST_HEADER_ROWS]) if is_row(cells)), 0)
        self._sample = [cells for _, cells in below[skipped : skipped + _SAMPLED_ROWS]]
        self._header = head[index][1] if headed else [""] * len(self._sample[0])
        self._subheadings = [cells for _, cells in below[:skipped]]
        self._line = head[max(index, 0)][0]
        first_line = head[index + skipped][0] + 1 if index + skipped >= 0 else 0
        above = [cells for _, cells in head[: index + 1 + skipped]]
        self._layout = Layout(separator, first_line, self._header, above)
        self._all = range(len(self._header))
        self._matches = [names.matches(heading) for heading in self._header]
        self._roles = [self._role(i) for i in self._all]
        self._dated = [i for i in self._all if self._mostly(dates.is_date, i) and not self._numeric(i)]

    def layout(self) -> Layout:
        layout, options = self._layout, self._options
        layout.where = [(self._given(label, "--where"), text) for label, text in options.where.items()]
        keys = [headings.plain(heading).replace("_", "") for heading in self._header]
        if "timestring" in keys and "timems" in keys:
            layout.wincc_days = keys.index("timems")
        values = self._values()
        named = [i for i in self._all if self._roles[i] == "tag" or self._holds_tags(i)]
        if options.tag_column and not values:
            named = [self._given(options.tag_column, "--tag-column")]
        if named and not values:
            layout.tag = next((i for i in named if self._holds_tags(i)), named[0])
            layout.unit = self._roles.index("unit") if "unit" in self._roles else None
            values = {"": self._only_value(f"holds tags in column {layout.heading(layout.tag)}")}
        values = values or self._single_tag()
        headed = {"time", "date"} & {*self._roles}
        paired = not headed and all(self._column(name, "time") is not None for name in values)
        groups: dict[tuple[int, ...], list[Column]] = {}
        for name, column in values.items():
            time, stamp = self._times(name, column, paired=paired)
            column += column == time[0]  # the name stands above the times, and the values follow
            quality = self._quality(name, column)
            validity = quality is not None and "validity" in (self._roles[quality], *self._parts(quality))
            labels = [row[column] for row in self._subheadings if column < len(row)]
            units = (
                headings.stated_unit(self._header[column]),
                *(headings.stated_unit(u) or u for u in labels),
            )
            found = Column(name, column, quality, validity, stamp, tuple(filter(None, units)))
            groups.setdefault(time, []).append(found)
        layout.groups = [Group(time, self._unit(time[0]), columns) for time, columns in groups.items()]
        return layout

    def _values(self) -> dict[str, int]:
        found = {name: i for name in self._names.labels if (i := self._column(name, "value")) is not None}
        closest = {name: min(m for m in self._matches[i] if m.variable == name) for name, i in found.items()}
        for name, i in list(found.items()):
            rivals = [m for other, m in closest.items() if other != name and found.get(other) == i]
            if closest[name].closeness in (1, 2, 3) and rivals:  # names that differ only in letter case
                if min(rivals).closeness >= closest[name].closeness:
                    raise self._fault(f"column {self._header[i]} fits two variables; give each its own")
                del found[name]
        if self._options.tag_column or {"tag", "value"} <= {*self._roles}:  # a long file may number its tags
            return found
        return {name: i for name, i in self._names.numbered.items() if i in self._all} | found

    def _column(self, name: str, *roles: str) -> int | None:
        fitting: list[tuple[Match, int]] = sorted(
            (match, i) for i in self._all for match in self._matches[i] if match.variable == name
        )
        fitting = [(match, i) for match, i in fitting if match.role in roles]
        best = list(dict.fromkeys(i for match, i in fitting if match.closeness == fitting[0][0].closeness))
        if len(best) > 1:  # one name above several columns, and below it what each holds
            best = [i for i in best if i not in self._dated and self._subrole(i) in (None, *roles)] or best
        if len(best) > 1 and "value" in roles:
            remedy = f"keep one, or choose by number with --column {name}={best[0] + 1}"
            raise self._fault(f"has {len(best)} columns named {name}; {remedy}")
        return best[0] if best else None

    def _single_tag(self) -> dict[str, int]:
        """A file of one tag is named for it, or else the site has only one."""
        sheet, names, tags = self._sheet, self._names, list(self._site.tags)
        labels = (sheet.title, sheet.path.name, sheet.path.stem, str(sheet.path), "value")
        found = next(filter(None, (names.matches(label) for label in labels)), [])
        wanted = [match.variable for match in found if match.role == "value"]
        if not wanted and len(tags) == 1 and not self._options.columns and len(free := self._free()) == 1:
            wanted = tags if not self._header[free[0]] or self._roles[free[0]] == "value" else []
        if wanted:
            return dict.fromkeys(wanted, self._only_value(f"is named for {wanted[0]}"))
        missing = [name for name in tags if name not in self._site.config.labs]
        if any(self._header):
            has, label = f"the header has {', '.join(map(repr, self._header))[:_MOST_SHOWN]}", "HEADING"
        else:
            has, label = "it has no header", sheet.path.name if len(self._free()) == 1 else "NUMBER"
        raise NothingWanted(
            f"{sheet.name}: has no column named {', '.join(missing)[:_MOST_SHOWN]} ({has}); "
            f"say which is which, as in --column {missing[-1]}={label}"
        )

    def _free(self) -> list[int]:
        """The columns that may be values."""
        taken = {*self._time(self._all[-1]), self._layout.tag, self._layout.wincc_days}
        rest = [i for i in self._all if i not in taken and self._roles[i] in (None, "value")]
        return [i for i in rest if any(self._cells(i)) and not self._mostly(is_quality, i)] or rest[:1]

    def _only_value(self, because: str) -> int:
        if self._options.value_column:
            return self._given(self._options.value_column, "--value-column")
        candidates = [i for i in self._all if self._roles[i] == "value"] or self._free()
        if len(candidates) != 1:
            raise self._fault(f"{because}, but no one column of values; name it with --value-column")
        return candidates[0]

    def _times(self, name: str, column: int, *, paired: bool) -> tuple[tuple[int, ...], int | None]:
        """The columns of the row's time, and that of the value's source time."""
        if column in self._dated and column + 1 in self._all:
            return (column,), None
        own = self._column(name, "time")
        if own is not None and not self._options.time_column and (paired or not self._shared_times()):
            return (own,), None
        return self._time(column), None if name in self._site.config.inputs else own

    def _shared_times(self) -> list[int]:
        """The likeliest first."""
        headed = [i for i in self._all if self._roles[i] in ("time", "date")]
        found = {*headed, *(i for i in self._dated if not self._parts(i))}
        found = found or {
            i for i in self._all if self._mostly(dates.is_time_of_day, i) and not self._parts(i)
        }
        whole = [i for i in self._dated if not self._is_day_alone(i)]
        return sorted(
            found,
            key=lambda i: (
                self._header[i].casefold() != "time",
                i not in whole,
                i not in headed,
                i in self._dated,
                i,
            ),
        )

    def _time(self, column: int) -> tuple[int, ...]:
        candidates, days = self._shared_times(), self._layout.wincc_days
        if self._options.time_column:
            chosen = self._given(self._options.time_column, "--time-column")
        elif days is not None and self._site.config.period < 1:  # its TimeString has whole seconds
            chosen = days
        elif candidates:
            twins = [i for i in candidates if self._header[i] == self._header[candidates[0]]]
            twins = [i for i in twins if (i in self._dated) == (candidates[0] in self._dated)]
            chosen = max((i for i in twins if i < column), default=twins[0])
        elif not any(self._header):
            chosen = 0
        else:
            has = ", ".join(map(repr, self._header))[:_MOST_SHOWN]
            raise self._fault(f"has no column named time (the header has {has}); name it with --time-column")
        days_alone = [i for i in self._all if self._is_day_alone(i)]
        clocks = [i for i in self._all if self._mostly(dates.is_time_of_day, i)]
        if clocks and days_alone and chosen in (*clocks, *days_alone):
            day, clock = (min(group, key=lambda i: abs(i - chosen)) for group in (days_alone, clocks))
            return day, clock
        return (chosen,)

    def _is_day_alone(self, column: int) -> bool:
        may_be = column in self._dated or self._roles[column] == "date"
        return may_be and self._mostly(lambda cell: ":" not in cell and dates.is_date(cell), column)

    def _unit(self, column: int) -> str | None:
        if column == self._layout.wincc_days:
            return WINCC_DAYS
        labels = [self._header[column], *(row[column] for row in self._subheadings if column < len(row))]
        return self._options.time_unit or next(filter(None, map(headings.time_unit, labels)), None)

    def _quality(self, name: str, column: int) -> int | None:
        if (own := self._column(name, "quality", "validity")) is not None:
            return own
        shared = [i for i in self._all if self._is_quality_column(i)]
        if len(shared) > 1 and self._layout.tag is None:
            return column + 1 if column + 1 in shared else None
        return min(shared, key=lambda i: not self._mostly(is_quality, i), default=None)

    def _is_quality_column(self, column: int) -> bool:
        if not self._header[column] and self._mostly(is_quality, column):
            return not self._names.numbered.keys() or column not in self._names.numbered.values()
        if self._roles[column] not in ("quality", "validity"):
            return False
        # In a wide file, a lone `Status` is as likely the machine's.
        vague = headings.plain(self._header[column]) == "status" and self._layout.tag is None
        return not vague or bool(self._options.good_quality) or self._mostly(is_quality, column)

    def _holds_tags(self, column: int) -> bool:
        return self._mostly(lambda cell: not is_number(cell) and not is_time(cell), column) and any(
            self._names.matches(cell) for cell in self._cells(column)
        )

    def _given(self, label: str, flag: str) -> int:
        for same in (str.strip, headings.plain, lambda text: headings.plain(headings.bare(text))):
            if found := [i for i in self._all if same(self._header[i]) == same(label) != ""]:
                return found[0]
        if label.isascii() and label.isdigit() and int(label) - 1 in self._all:
            return int(label) - 1
        has = ", ".join(map(repr, self._header))[:_MOST_SHOWN]
        raise self._fault(f"has no column {label!r} (the header has {has}); check {flag}")

    def _role(self, column: int) -> str | None:
        """From its heading, or from a further header row."""
        if matches := self._matches[column]:  # `t` may be the time, beside a temperature `T`
            return None if min(matches).closeness == 0 else headings.role(self._header[column])
        return headings.role(self._header[column]) or self._subrole(column)

    def _subrole(self, column: int) -> str | None:
        roles = (headings.role(row[column]) for row in self._subheadings if column < len(row))
        return next((role for role in roles if role in ("time", "quality")), None)

    def _parts(self, column: int) -> list[str]:
        return [match.role for match in self._matches[column]]

    def _cells(self, column: int) -> Iterator[str]:
        return (cells[column] for cells in self._sample if column < len(cells) and cells[column])

    def _mostly(self, test: Callable[[str], bool], column: int) -> bool:
        verdicts = [test(cell) for cell in self._cells(column)]
        return 2 * sum(verdicts) > len(verdicts)

    def _numeric(self, column: int) -> bool:
        return self._mostly(is_number, column)

    def _fault(self, message: str) -> BadInput:
        return BadInput(f"{self._sheet.name}: line {self._line}: {message}")
