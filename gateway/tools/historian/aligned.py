"""Readings and references beside the periods of a replay, for whatever compares them with a model."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from gateway.engine.readings import Row, Snapshot, snapshots
from gateway.site.site import Site


class Observation(NamedTuple):
    name: str
    """A sensor's or a reference's."""
    value: float
    """In the model's unit."""
    periods_ago: float


def observations(
    site: Site, rows: Iterable[Row], references: Collection[str]
) -> Iterator[tuple[Snapshot, list[Observation]]]:
    """Each period's snapshot, and what has been observed since the one before. Of a reference, the latest."""
    sensors, period = list(site.config.sensors), site.config.period
    latest: dict[str, tuple[float, float]] = {}

    def noting() -> Iterator[Row]:
        for row in rows:
            yield row
            # `snapshots` asks for the next row once this one has joined the period that is being filled.
            for name in references:
                if math.isfinite(value := row.values.get(name, math.nan)):
                    latest[name] = (value, row.time)

    for time, snapshot in snapshots(site, noting()):
        readings = zip(sensors, snapshot.readings.tolist(), snapshot.ages.tolist(), strict=True)
        seen = [
            Observation(name, value, age / period) for name, value, age in readings if not math.isnan(value)
        ]
        seen += [Observation(sensors[r.sensor], r.value, r.lag + r.age / period) for r in snapshot.late]
        seen += [
            Observation(name, value, max(time - at, 0.0) / period) for name, (value, at) in latest.items()
        ]
        latest.clear()
        yield snapshot, seen
