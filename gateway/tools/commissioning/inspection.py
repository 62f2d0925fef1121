"""What data files hold, as the reader understands them without a site."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from gateway.errors import BadInput
from gateway.site.data_schema import DataTable
from gateway.tools.historian.columns import Columns
from gateway.tools.historian.files import open_tables
from gateway.tools.historian.layout import NoTime
from gateway.tools.historian.recording import Recording, check_variables, open_sources
from gateway.tools.historian.source import Source
from gateway.tools.historian.tables import Table
from gateway.tools.historian.times import Timeline
from gateway.tools.historian.wanted import Wanted

MOST_TAGS = 1000
_LIKE_UNIT = re.compile(r"[^\s()\[\]]{0,8}[%°/][^\s()\[\]]{0,8}")
_GAP = 1.9  # usual steps; a row that is missing, and not one that jitters
_NO_PERIOD = 1e9  # seconds; without a site, no pause is too long


class Steps:
    """Those between rising times, to three digits so that they take little room."""

    def __init__(self) -> None:
        self.times, self._latest, self._sizes = 0, math.nan, Counter[float]()

    def add(self, time: float) -> None:
        if time > self._latest:
            self._sizes[float(f"{time - self._latest:.3g}")] += 1
        self.times, self._latest = self.times + 1, time

    @property
    def usual(self) -> float:
        """The median, or 0 if there is no step."""
        left = self._sizes.total() / 2
        return next((size for size, n in sorted(self._sizes.items()) if (left := left - n) <= 0), 0.0)

    @property
    def extremes(self) -> tuple[float, float]:
        return min(self._sizes, default=0.0), max(self._sizes, default=0.0)

    @property
    def gaps(self) -> int:
        least = _GAP * self.usual
        return sum(count for size, count in self._sizes.items() if size > least)


@dataclass
class Signal:
    """A column of values, or a long file's tag."""

    label: str
    column: int | None
    """None for a tag."""
    unit: str = ""
    unknown_unit: str = ""
    """What looks like a unit, though it cannot be converted."""
    steps: Steps = field(default_factory=Steps)
    """Between its usable values."""
    unusable: int = 0
    low: float = math.inf
    high: float = -math.inf
    _latest: float = 0.0
    _squares: float = 0.0

    def add(self, time: float, value: float) -> None:
        if not math.isfinite(value):
            self.unusable += 1
            return
        change = value - self._latest if self.steps.times else 0.0
        self._squares, self._latest = self._squares + change * change, value
        self.low, self.high = min(self.low, value), max(self.high, value)
        self.steps.add(time)

    @property
    def change(self) -> float:
        """The root mean square of that from one value to the next."""
        return math.sqrt(self._squares / max(self.steps.times - 1, 1))


@dataclass
class Inspection:
    table: Table
    source: Source | None = None
    """None if it has no values."""
    signals: dict[str, Signal] = field(default_factory=dict)
    steps: Steps = field(default_factory=Steps)
    timeline: Timeline = field(default_factory=Timeline)
    duration: float = 0.0
    remarks: list[str] = field(default_factory=list)
    untimed: NoTime | None = None
    """Its rows were then counted."""
    fault: BadInput | None = None
    """What stopped the reading of its rows."""


def inspect_files(paths: Sequence[Path], options: DataTable) -> Iterator[Inspection]:
    """Each table on its own. With `options.columns`, only those variables."""
    with ExitStack() as stack:
        if options.columns:
            named = list(options.columns)
            wanted = Wanted(options, _period(options), references=named, required=named)
            sources, _ = open_sources(paths, wanted, stack)
            for source in sources:
                source.look_ahead(set(named))
            check_variables(sources, wanted)
            yield from (_measured(Inspection(source.table), source) for source in sources)
            return
        for path in dict.fromkeys(paths):
            for tables in open_tables(path, options, stack):
                yield from (_inspected(table, options) for table in tables)


def _period(options: DataTable) -> float:
    return 1.0 if options.rows_are_periods else _NO_PERIOD


def _inspected(table: Table, options: DataTable) -> Inspection:
    inspection = Inspection(table)
    try:
        try:
            source = _whole_source(inspection, options)
        except NoTime as refusal:
            inspection.untimed = refusal
            source = _whole_source(inspection, options.model_copy(update={"rows_are_periods": True}))
    except BadInput as fault:
        inspection.fault, source = fault, None
    return _measured(inspection, source) if source else inspection


def _whole_source(inspection: Inspection, options: DataTable) -> Source | None:
    """One in which each column of values, or each tag, is a variable."""
    table, positions = inspection.table, {}
    columns = Columns(table, Wanted(options), main=True)
    if (tag := columns.likely_tag_column()) is not None:
        tags: dict[str, None] = {}
        for _, cells in table.lines(hashed=tag == 0):
            if len(cells) > max(tag, 1) and cells[tag] and not cells[tag].startswith("$RT_"):
                tags[cells[tag][:1000]] = None
            if len(tags) > MOST_TAGS:
                inspection.remarks.append(f"{table.name}: only its first {MOST_TAGS:,} tags are shown")
                tags.popitem()
                break
        names = [f"tag {label!r}" for label in tags]
        chosen = {"columns": dict(zip(names, tags, strict=True)), "tag_column": str(tag + 1)}
        options = options.model_copy(update=chosen)
    else:
        positions = {f"column {i + 1}": i for i in columns.value_columns()}
        names = list(positions)
    wanted = Wanted(options, _period(options), references=names, optional=set(names), positions=positions)
    return Source(table, wanted, main=True) if names else None


def _measured(inspection: Inspection, source: Source) -> Inspection:
    inspection.source, layout = source, source.layout
    signals = inspection.signals
    for column in (column for group in layout.groups for column in group.columns if column.variable):
        signals[column.variable] = Signal(layout.header.label(column.value), column.value)
    try:
        with ExitStack() as stack:
            recording = Recording([source], replace(source.wanted, required=()), stack)
            signals |= {name: Signal(tag, None) for tag, names in source.tags.items() for name in names}
            inspection.timeline, inspection.duration = recording.timeline, recording.duration
            inspection.remarks += recording.remarks()
            for row in recording.rows():
                inspection.steps.add(row.time)
                for name, value in row.values.items():
                    signals[name].add(row.time, value)
    except BadInput as fault:
        inspection.fault = fault
    for name, signal in signals.items():
        signal.unit = source.units[name]
        stated = () if signal.column is None else layout.header.units(signal.column)
        signal.unknown_unit = next(
            (f"{text} (not known)" for text in stated if _LIKE_UNIT.fullmatch(text)), ""
        )
    return inspection
