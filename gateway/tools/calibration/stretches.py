"""Cuts recorded runs into the unbroken stretches that a fit works on."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estimators.calibration.stretch import Stretch
from estimators.interface import Array
from gateway.engine.readings import Row
from gateway.site.site import Site
from gateway.tools.historian.aligned import observations

LONGEST = 3000  # samples
MOST_SAMPLES = 30_000
SHORTEST = 10
_BRIDGED = 3  # samples for which a lost input is taken to have held


class Selection(NamedTuple):
    stretches: list[Stretch]
    offered: int
    """The samples that the runs have."""
    usable: int


def select(site: Site, runs: Iterable[Iterable[Row]], references: Sequence[str]) -> Selection:
    """Of more than can be fitted, those stretches in which the inputs move the most."""
    kept: list[tuple[float, int, Stretch]] = []
    offered = usable = 0
    for rows in runs:
        for stretch, length in _cut(site, rows, references):
            offered += length
            if stretch is not None:
                usable += length
                kept.append((_movement(site, stretch), offered, stretch))
            while sum(len(stretch.inputs) for *_, stretch in kept) > MOST_SAMPLES:
                del kept[min(range(len(kept)), key=lambda i: (kept[i][0], -kept[i][1]))]
    return Selection([stretch for *_, stretch in kept], offered, usable)


def _movement(site: Site, stretch: Stretch) -> float:
    sizes = np.maximum(np.abs(site.system.usual_inputs), np.abs(stretch.inputs).max(axis=0, initial=1e-300))
    return float((stretch.inputs.std(axis=0) / sizes).sum() * len(stretch.inputs))


def _cut(site: Site, rows: Iterable[Row], references: Sequence[str]) -> Iterator[tuple[Stretch | None, int]]:
    """Each stretch, or None for samples that are of no use, and its length."""
    indices = {name: index for index, name in enumerate([*site.config.sensors, *references])}
    inputs: list[tuple[Array, Array]] = []
    readings: list[tuple[float, int, float]] = []
    opens_run, lost, silent = True, 0, 0

    def finish() -> Iterator[tuple[Stretch | None, int]]:
        nonlocal opens_run
        if len(inputs) >= SHORTEST and len(readings) >= SHORTEST:
            positions, sensors, values = np.array(sorted(readings)).T
            held, means = (np.array(column) for column in zip(*inputs, strict=True))
            yield Stretch(held, means, sensors.astype(int), positions, values, opens_run), len(inputs)
            opens_run = False
        elif inputs:
            yield None, len(inputs)
        inputs.clear()
        readings.clear()

    patience = max(
        site.periods(max(site.bad_after, *(3 * (s.interval or 0) for s in site.config.sensors.values()))), 100
    )
    for snapshot, seen in observations(site, rows, references):
        lost, silent = 0 if snapshot.inputs_known else lost + 1, 0 if seen else silent + 1
        # In a long gap the inputs only seem to hold.
        broken = lost > _BRIDGED or silent > patience or snapshot.all_zero or np.isnan(snapshot.inputs).any()
        if broken or len(inputs) == LONGEST:
            yield from finish()
        if broken or not (inputs or seen):
            yield None, 1
            continue
        now = len(inputs)
        inputs.append((snapshot.inputs, snapshot.mean_inputs))
        readings += [
            (max(now - ago, 0.0), indices[name], value) for name, value, ago in seen if ago < now + 1
        ]
    yield from finish()
