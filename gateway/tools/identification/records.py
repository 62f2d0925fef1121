"""Reads an export before there is a site for it, and finds how often each tag has a value."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.calibration.stretch import Stretch
from estimators.identification.regression import Record
from estimators.interface import Array
from gateway.engine.readings import Row

_ROWS_SURVEYED = 100_000
_HELD_ABOVE = 0.6  # the share of values that repeat the one before
_LONGEST_LATENESS = 300  # periods
_USUAL_LATENESS = 30


@dataclass(frozen=True)
class Timing:
    period: float
    sensors: dict[str, dict[str, Any]]
    """The keys that describe how each delivers."""
    late_within: float | None


def timing(
    rows: Iterable[Row], inputs: Sequence[str], outputs: Sequence[str], period: float | None
) -> Timing:
    """The period is by default the usual time between the values of the most frequent input."""
    seen: dict[str, list[tuple[float, float, float]]] = {name: [] for name in [*inputs, *outputs]}
    for row in itertools.islice(rows, _ROWS_SURVEYED):
        for name in seen.keys() & row.values.keys():
            if math.isfinite(value := row.values[name]):
                seen[name].append((row.time, value, row.time - row.times.get(name, row.time)))
    series = {name: np.reshape(values, (-1, 3)).T for name, values in seen.items()}
    period = period or float(f"{min(_usual_step(series[name][0]) for name in inputs):.3g}")
    sensors: dict[str, dict[str, Any]] = {name: {} for name in outputs}
    for name, keys in sensors.items():
        times, values, _ = series[name]
        changed = np.diff(values, prepend=np.nan) != 0
        if changed.sum() > 2 and 1 - changed.mean() > _HELD_ABOVE:  # a historian repeats a lab's last result
            times = times[changed]
            keys["frozen_after"] = 3 * float(np.diff(times).max())
        if 1.5 * period < (interval := _usual_step(times)) < math.inf:
            keys["interval"] = round(interval / period) * period
    lateness = max(float(series[name][2].max(initial=0.0)) for name in outputs) * 1.5 / period
    late_within = min(math.ceil(lateness), _LONGEST_LATENESS) * period if lateness > _USUAL_LATENESS else None
    return Timing(period, sensors, late_within)


def _usual_step(times: Array) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if steps.any() else math.inf


@dataclass(frozen=True)
class Scaled:
    """An output's record, and the means and spreads that were taken out of it."""

    record: Record
    input_means: Array
    input_spreads: Array
    mean: float
    spread: float


def scaled(stretches: Sequence[Stretch], sensor: int, columns: Sequence[int]) -> Scaled:
    inputs = np.vstack([stretch.inputs for stretch in stretches])[:, columns]
    later = np.vstack([np.vstack([s.mean_inputs[1:], s.inputs[-1:]]) for s in stretches])[:, columns]
    readings, starts, begin = np.full(len(inputs), np.nan), np.zeros(len(inputs), dtype=bool), 0
    for stretch in stretches:
        positions, values = stretch.of(sensor)
        readings[begin + np.rint(positions).astype(int)], starts[begin] = values, True
        begin += len(stretch.inputs)
    means, spreads = (
        np.array(
            [
                rounded(mean, spread)
                for mean, spread in zip(inputs.mean(axis=0), inputs.std(axis=0), strict=True)
            ]
        ),
        inputs.std(axis=0),
    )
    mean, spread = float(np.nanmean(readings)), float(np.nanstd(readings))
    record = Record((inputs - means) / spreads, (later - means) / spreads, (readings - mean) / spread, starts)
    return Scaled(record, means, spreads, mean, spread)


def rounded(value: float, spread: float) -> float:
    """To the digits that matter beside this spread."""
    return round(float(value), 3 - math.floor(math.log10(spread or abs(value) or 1.0)))
