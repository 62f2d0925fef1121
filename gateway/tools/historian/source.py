"""One sheet's rows as records of the site's variables, in the order in which they were saved."""

import contextlib
import math
import re
from collections.abc import Callable, Collection, Iterator
from datetime import datetime

from gateway.errors import BadInput
from gateway.site.conversion import Conversion
from gateway.site.site import Site
from gateway.tools.historian import dates
from gateway.tools.historian.cells import Numbers, Qualities
from gateway.tools.historian.header import find_layout
from gateway.tools.historian.headings import Names, stated_unit
from gateway.tools.historian.layout import Group
from gateway.tools.historian.sheets import Sheet
from gateway.tools.historian.sorting import Record
from gateway.tools.historian.stated_units import stated_conversion
from gateway.tools.historian.times import WINCC_DAYS, Clock, Track, counted

_FOOTER = re.compile(
    r"/*(?:grand |sub)?(?:totals?|sum|summe|gesamt|average|avg|mean|mittelwert|moyenne"
    r"|min|minimum|max|maximum|count|std|stdev|end|exported"
    r"|generated|printed|page|\(?\d+ (?:rows?|records?))\b",
    re.I,
)
_WINCC_OFF = "$RT_OFF$"
_MOST_TAGS_KEPT = 100_000
_MOST_DAYS_KEPT = 4000


class Source:
    """`optional` variables were not asked for by the user, so their faults are passed over."""

    def __init__(
        self, sheet: Sheet, site: Site, references: Collection[str], optional: Collection[str]
    ) -> None:
        labels = filter(None, (sheet.title, sheet.path.name, sheet.path.stem, str(sheet.path)))
        self.sheet, self._options, self._optional = sheet, site.config.data, optional
        self._names = Names(site, references, list(labels))
        self.layout = find_layout(sheet, self._names, site)
        self.numbers = Numbers(self._options.decimal)
        self._qualities = Qualities(self._options.good_quality, self._quality_cells)
        self.clock = Clock(self._options, self.numbers, self._order)
        self.peers: list[Source] = []
        """The other sources of the recording, whose dates may settle this one's order."""
        self.tags: dict[str, list[str]] = {}
        """For each tag met in a long file, the variables that it stands for."""
        self.footers: list[int] = []
        self._days: dict[str, set[str]] | None = None
        self._tag_of: dict[str, str] = {}
        self._site, self._conversions = site, dict[str, Conversion]()
        self.unit_remarks: list[str] = []
        for group in self.layout.groups:
            for column in group.columns:
                self._note_unit(column.variable, column.units)

    @property
    def variables(self) -> set[str]:
        """Those of a long file are known once it has been read."""
        named = {column.variable for group in self.layout.groups for column in group.columns}
        return (named - {""}) | self._tag_of.keys()

    def look_ahead(self, wanted: set[str]) -> set[str]:
        """Its variables, after reading a long file as far as it takes to meet the `wanted` ones."""
        if (tag := self.layout.tag) is not None:
            for line, cells in self._rows():
                if (
                    cells[tag] not in self.tags
                    and self._named(cells[tag], line, cells)
                    and wanted <= self.variables
                ):
                    break
        return self.variables

    def records(self, number: int) -> Iterator[Record]:
        """`number` tells this source from the others."""
        layout, tracks, count = self.layout, dict[str, Track](), 0
        for line, cells in self._rows():
            for index, group in enumerate(layout.groups):
                key, names = str(index), None
                if layout.tag is not None:
                    if not (names := self._named(cells[layout.tag], line, cells)):
                        continue
                    key = cells[layout.tag]
                track = tracks.get(key) or tracks.setdefault(key, Track())
                if read := self._read(line, cells, group, names, track):
                    count += 1
                    yield read[0], number, line, key, track.run, read[1], read[2]
        if not count and not self.tags:
            why = "that fit --where" if layout.where else "below its header"
            raise BadInput(f"{self.sheet.name}: has no rows {why}; is this the right file?")
        if (cell := self.numbers.unproven) and layout.separator != ";":
            raise BadInput(
                f"{self.sheet.name}: the comma in numbers such as {cell!r} may be a decimal mark or may "
                "group thousands; add --decimal comma or --decimal point"
            )

    def _read(
        self, line: int, cells: list[str], group: Group, names: list[str] | None, track: Track
    ) -> tuple[int, dict[str, float], dict[str, int]] | None:
        text, at = _time_text(cells, group), group.time[0]
        values, stamps = {}, {}
        if not text and not any(cells[column.value] for column in group.columns):
            return None
        try:
            moment = self.clock.moment(text, group.unit, track)
        except ValueError as error:
            if _FOOTER.match(next(filter(None, cells))) or _FOOTER.match(text):
                self.footers += [line] if len(self.footers) < 10 else []
                return None
            raise self._fault(line, f"column {self.layout.heading(at)}: {error}") from None
        track.move_to(moment)
        off = self.layout.tag is not None and cells[self.layout.tag] == _WINCC_OFF
        for column in group.columns:
            cell, at = cells[column.value], column.quality or 0
            try:
                if column.quality is not None and not self._qualities.usable(
                    cells[at], validity=column.validity
                ):
                    value = self.numbers.unusable(f"quality {cells[at]}")
                elif cell:
                    at = column.value
                    value = self.numbers.value(cell)
                else:
                    continue
                if column.stamp is not None and cells[at := column.stamp]:
                    stamps[column.variable] = self.clock.moment(cells[at], group.unit, _beside(moment))
            except ValueError as error:
                if (names[0] if names else column.variable) in self._optional:
                    continue
                raise self._fault(line, f"column {self.layout.heading(at)}: {error}") from None
            if names is None:
                values[column.variable] = value
            else:
                values = dict.fromkeys(names, math.nan if off else value)
        for name in self._conversions.keys() & values.keys() if self._conversions else ():
            values[name] = self._conversions[name].to_model(values[name])
        return moment, values, stamps

    def _note_unit(self, name: str, stated: tuple[str, ...]) -> None:
        conversion, remark = stated_conversion(self._site, name, stated)
        self._conversions |= {name: conversion} if conversion else {}
        self.unit_remarks += [remark] if remark else []

    def _named(self, tag: str, line: int, cells: list[str]) -> list[str]:
        if tag == _WINCC_OFF:  # the panel stopped, so no value holds beyond this
            return list(self._tag_of)
        if (names := self.tags.get(tag)) is None:
            names = list(dict.fromkeys(m.variable for m in self._names.matches(tag) if m.role == "value"))
            for name in names:
                unit = "" if self.layout.unit is None else cells[self.layout.unit]
                self._note_unit(name, (unit, stated_unit(tag) or ""))
                if (other := self._tag_of.setdefault(name, tag)).casefold() != tag.casefold():
                    raise self._fault(
                        line, f"tags {other!r} and {tag!r} both fit {name}; choose with --column"
                    )
            if names or len(self.tags) < _MOST_TAGS_KEPT:
                self.tags[tag[:1000]] = names
        return names

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        layout, width = self.layout, len(self.layout.header)
        above, where = {tuple(cells) for cells in layout.above}, layout.where
        starts = {cells[0] for cells in above}
        with contextlib.closing(self.sheet.lines(layout.separator, layout.first_line)) as lines:
            for line, cells in lines:
                if cells[0] in starts and tuple(cells) in above:
                    continue
                if len(cells) != width:
                    if layout.separator and any(cells[width:]):
                        stray = f"look for a stray {layout.separator!r}"
                        raise self._fault(line, f"has more cells than the header's {width}; {stray}")
                    cells += [""] * (width - len(cells))
                if not where or all(cells[column].casefold() == text.casefold() for column, text in where):
                    yield line, cells

    def _quality_cells(self) -> Iterator[str]:
        columns = {c.quality for group in self.layout.groups for c in group.columns if c.quality is not None}
        return (cells[column] for _, cells in self._rows() for column in columns)

    def _order(self, text: str) -> str:
        """Looks ahead, through this file and then the others, for what proves the order of day and month."""
        own = self.days(text) | {text}
        for proof in self._proofs(text, own):
            if len(orders := proof()) == 1:
                return orders[0]
        if not (orders := dates.proven_order(own)):
            raise ValueError(
                "the file's dates fit no one order of day and month; write them all the same way"
            )
        choices = " or ".join(f"--date-order {o} ({dates.meanings(text)[o]:%d %B %Y})" for o in orders)
        raise ValueError(f"{text!r} is ambiguous, as the day or the month may come first; add {choices}")

    def _proofs(self, text: str, own: set[str]) -> list[Callable[[], list[str]]]:
        return [
            self._order_by_wincc,
            lambda: dates.proven_order(own),
            lambda: dates.proven_order(own.union(*(peer.days(text) for peer in self.peers))),
        ]

    def _order_by_wincc(self) -> list[str]:
        """WinCC writes each time again as a number."""
        if (column := self.layout.wincc_days) is not None:
            for _, cells in self._rows():
                spelt = dates.split(_time_text(cells, self.layout.groups[0]))
                with contextlib.suppress(ValueError, OverflowError):
                    moment = counted(Numbers().number(cells[column]) or 0.0, WINCC_DAYS)
                    if spelt and isinstance(moment, datetime):
                        orders = [o for o, day in dates.meanings(spelt.day).items() if day == moment.date()]
                        if len(orders) == 1:
                            return orders
        return []

    def days(self, like: str) -> set[str]:
        """The file's dates that have the shape of this one."""
        if self._days is None:
            self._days, seen = {}, set[str]()
            for _, cells in self._rows():
                for group in self.layout.groups:
                    text = _time_text(cells, group)
                    start = text.partition(":")[0]
                    if start not in seen and len(seen) < 24 * _MOST_DAYS_KEPT:
                        seen.add(start)
                        if (spelt := dates.split(text)) and spelt.day:
                            self._days.setdefault(dates.shape(spelt.day), set()).add(spelt.day)
        return self._days.get(dates.shape(like), set())

    def _fault(self, line: int, message: str) -> BadInput:
        return BadInput(f"{self.sheet.name}: line {line}: {message}")


def _time_text(cells: list[str], group: Group) -> str:
    time = group.time
    return cells[time[0]] if len(time) == 1 else f"{cells[time[0]]} {cells[time[1]]}".strip()


def _beside(moment: int) -> Track:
    track = Track()
    track.move_to(moment)
    return track
