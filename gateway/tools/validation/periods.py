"""A run as its periods, each with all that was measured: readings, references and lab results."""

from collections.abc import Collection, Iterable, Iterator

from gateway.engine.readings import Row, Snapshot
from gateway.site.site import Site
from gateway.tools.historian.aligned import Observation, observations

Period = tuple[Snapshot, list[Observation]]


def periods(site: Site, rows: Iterable[Row], references: Collection[str]) -> Iterator[Period]:
    for snapshot, seen in observations(site, rows, [name for name in references if name not in site.tags]):
        labs = [
            Observation(lab.name, lab.value, max(lab.age, 0.0) / site.config.period) for lab in snapshot.labs
        ]
        yield snapshot, seen + labs
