"""Recorded tags, from one file or several, as rows in order of time.

The files are read to their end and sorted first, so that every fault is reported before any work begins.
"""

import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from estimators.models.expressions import suggestion
from gateway.engine.readings import Row
from gateway.errors import BadInput
from gateway.site.site import Site
from gateway.tools.historian.layout import NothingWanted
from gateway.tools.historian.sheets import open_sheets
from gateway.tools.historian.sorting import Sorter, no_room
from gateway.tools.historian.source import Source
from gateway.tools.historian.survey import Survey
from gateway.tools.historian.times import SECOND, Timeline, mismatch

_MOST_SHOWN = 300  # characters
_SPREADSHEET_DAYS = (30_000, 80_000)  # 1982 to 2119


class Recording:
    def __init__(self, sources: Sequence[Source], site: Site, stack: ExitStack) -> None:
        self._sources, self._site = sources, site
        self.name = ", ".join(source.sheet.name for source in sources)[:_MOST_SHOWN]
        if all(source.layout.tag is None for source in sources):
            self._check_variables()  # before a long wait
        try:
            self._records = Sorter(stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
        except OSError as error:
            raise no_room(error) from None
        for number, source in enumerate(sources):
            self._records.add(source.records(number))
        self._check_variables()
        notation = self._notation()
        names = [source.sheet.name for source in sources]
        self._survey = survey = Survey(self._records, names, notation, site.config.period)
        self.timeline = replace(notation, origin=survey.first)
        self.duration = (survey.last - survey.first) / SECOND
        self._check_resolution()

    @property
    def variables(self) -> set[str]:
        """Those that have a usable value."""
        return self._survey.usable

    def rows(self) -> Iterator[Row]:
        """One for each time, in which the last value wins. It may be called again."""
        origin, row = self.timeline.origin, None
        for moment, _, _, _, _, values, stamps in self._records:
            time = (moment - origin) / SECOND
            times = {name: (stamp - origin) / SECOND for name, stamp in stamps.items()} if stamps else {}
            if row is None:
                row = Row(time, values, times)
            elif time != row.time or ((times or row.times) and _both_needed(row, values, times)):
                yield row
                row = Row(time, values, times)
            else:
                row.values.update(values)
                row.times.update(times)
        if row is not None:
            yield row

    def remarks(self) -> list[str]:
        """What the user should know of how the files were read."""
        survey = self._survey
        remarks = [
            f"{self.name}: column {name} holds no usable value"
            for name in dict.fromkeys([*_required(self._site), *self._site.config.data.columns])
            if name not in survey.usable
        ]
        for source in self._sources:
            remarks += [f"{source.sheet.name}: {remark}" for remark in source.unit_remarks]
            if words := source.numbers.words:
                listed = ", ".join(f"{word!r} ({count})" for word, count in words.most_common())
                remarks.append(f"{source.sheet.name}: these were taken as missing values: {listed}")
            if source.footers:
                lines = ", ".join(map(str, dict.fromkeys(source.footers)))
                remarks.append(f"{source.sheet.name}: line {lines}: taken as a summary, and passed over")
        if survey.overwritten:
            remarks.append(
                f"{survey.first_overwritten}: repeats a time with another value, as do "
                f"{survey.overwritten:,} rows in all; the last of each was used"
            )
        return remarks

    def _check_variables(self) -> None:
        columns = self._site.config.data.columns
        found = set().union(*(source.variables for source in self._sources))
        if not (missing := [name for name in _required(self._site) if name not in found]):
            return
        wanted = [f"{columns[name]!r} (for {name})" if name in columns else name for name in sorted(missing)]
        labels = Counter(label for s in self._sources for label in s.tags or s.layout.header if label)
        kind = "tag" if any(source.tags for source in self._sources) else "column"
        raise BadInput(
            f"{self.name}: has no {kind} named {', '.join(wanted)[:_MOST_SHOWN]} "
            f"(it has {', '.join(map(repr, labels))[:_MOST_SHOWN] or 'no header'}); add the file that holds "
            f"it, or say which is which, as in --column {min(missing)}={kind.upper()}"
        )

    def _notation(self) -> Timeline:
        """That of the source that begins first."""
        timed = [(s.clock.notation, s.sheet.name) for s in self._sources if s.clock.notation]
        first, first_name = min(timed, key=lambda pair: pair[0].origin)
        for notation, name in timed:
            if clash := mismatch(first, dated=notation.dated, zoned=notation.zone is not None):
                raise BadInput(f"{name}: beside {first_name}, it {clash}")
        return first

    def _check_resolution(self) -> None:
        survey, period = self._survey, self._site.config.period
        step = self.duration / max(survey.moments - 1, 1)
        if survey.overwritten > 2 * survey.moments + 2 and (step > 2 * period or survey.moments == 1):
            raise BadInput(
                f"{survey.first_overwritten}: most rows repeat a time with other values; export the times "
                "with their seconds, or name a finer column with --time-column"
            )
        unitless = all(group.unit is None for source in self._sources for group in source.layout.groups)
        like_days = _SPREADSHEET_DAYS[0] < survey.first / SECOND < _SPREADSHEET_DAYS[1]
        if unitless and like_days and not self.timeline.dated and 0 < step < min(0.05, period / 20):
            raise BadInput(
                f"{self.name}: times such as {self.timeline.label(0)} may be seconds or a spreadsheet's "
                "days; add --time-unit excel or --time-unit s"
            )


def _both_needed(row: Row, values: dict[str, float], times: dict[str, float]) -> bool:
    """Two readings of one sensor may arrive together, having been measured at different times."""
    return any(name in row.values and times.get(name) != row.times.get(name) for name in values)


def _required(site: Site) -> list[str]:
    return [name for name in site.tags if name not in site.config.labs]


def declared_references(site: Site) -> list[str]:
    """The model's variables that are given a column though they are no tags."""
    known = [*site.tags, *site.system.model.variables]
    for name in site.config.data.columns:
        if name not in known:
            raise BadInput(
                f"{site.path}: data.columns.{name} (or --column): is not a tag or a variable of the model; "
                + suggestion(name, known)
            )
    return [name for name in site.config.data.columns if name not in site.tags]


@contextmanager
def open_recording(
    paths: Path | Sequence[Path], site: Site, references: Collection[str] = ()
) -> Iterator[Recording]:
    """The rows also hold the declared references, and any of these `references` that the files have."""
    with ExitStack() as stack:
        yield Recording(_sources(paths, site, references, stack), site, stack)


@contextmanager
def open_runs(
    paths: Sequence[Path], site: Site, references: Collection[str] = ()
) -> Iterator[list[Recording]]:
    """Each file is a run of its own if each holds every input and sensor. Otherwise they make one run."""
    with ExitStack() as stack:
        sources = _sources(paths, site, references, stack)
        needed = set(_required(site))
        apart = len(sources) > 1 and all(needed <= source.look_ahead(needed) for source in sources)
        groups = [[source] for source in sources] if apart else [sources]
        yield [Recording(group, site, stack) for group in groups]


def _sources(
    paths: Path | Sequence[Path], site: Site, references: Collection[str], stack: ExitStack
) -> list[Source]:
    options, declared = site.config.data, declared_references(site)
    optional = [name for name in references if name not in declared and name not in site.tags]
    labels = [*options.columns.values(), *options.where, options.time_column or ""]
    sources = []
    for path in dict.fromkeys([paths] if isinstance(paths, Path) else paths):
        sheets = open_sheets(path, options.encoding, labels, stack)
        titles = [sheet.title for sheet in sheets]
        if options.sheet and any(titles):
            sheets = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
        if not sheets:
            raise BadInput(f"{path}: has no sheet {options.sheet!r}; give --sheet one of {', '.join(titles)}")
        refusals = []
        for sheet in sheets:
            try:
                sources.append(Source(sheet, site, [*declared, *optional], optional))
            except NothingWanted as refusal:  # a workbook may have a cover sheet
                refusals.append(str(refusal))
        if len(refusals) == len(sheets):
            raise BadInput(*refusals[:10])
    for source in sources:
        source.peers = sources
    return sources
