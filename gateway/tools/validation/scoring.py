"""Drives the engine through a run, and now and then a copy of it through what might have happened instead."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from estimators.calibration.band import AHEAD
from estimators.interface import Array, Estimate, Mask, Saved
from gateway.engine.readings import Snapshot
from gateway.engine.result import Result
from gateway.engine.soft_sensor import SoftSensor
from gateway.site.site import Site
from gateway.tools.report.statistics import Errors
from gateway.tools.validation.periods import Period

FAULT_SIZE = 10.0  # standard deviations of a reading's prediction
FAULT_READINGS = 20
_FAULTS_PER_SENSOR = 3
_LONGEST_FAULT = 600  # samples
LEAD_IN = 25  # samples before the first reading is withheld

Mode = Literal["filtered", "withheld", "open loop"]


@dataclass
class Scores:
    """Summed over runs. A signal is a sensor, a lab or a reference's column."""

    errors: dict[tuple[str, Mode], Errors] = field(default_factory=lambda: defaultdict(Errors))
    samples: int = 0
    good: int = 0
    bad: int = 0
    """The samples on which every output is Good, and on which any is Bad."""
    flagged: Counter[str] = field(default_factory=Counter)
    injected: Counter[str] = field(default_factory=Counter)
    caught: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)
    fault_sizes: dict[str, float] = field(default_factory=dict)

    def coverage(self, signal: str, mode: Mode) -> float:
        errors = self.errors.get((signal, mode))
        return errors.within_band / errors.count if errors and errors.count else math.nan


class Scorer:
    def __init__(
        self, site: Site, references: Mapping[str, str], on_sample: Callable[[], None] = lambda: None
    ) -> None:
        """`references` has the variable that each such column measures."""
        self.scores, self._on_sample, config = Scores(), on_sample, site.config
        self._sensors, self._published = list(config.sensors), [output.name for output in site.outputs]
        self._parts = {name: [variable] for name, variable in references.items()}
        """For each signal, the variables whose sum it should show."""
        self._sigmas = dict.fromkeys(references, 0.0)
        for name, lab in config.labs.items():
            self._parts[name], self._sigmas[name] = [site.variable_of("labs", name).name], lab.sigma
        for sensor in site.system.sensors:
            self._parts[sensor.name] = [sensor.through or sensor.measures, *filter(None, [sensor.bias])]
            self._sigmas[sensor.name] = sensor.sigma
        more = dict.fromkeys(name for parts in self._parts.values() for name in parts)
        watched = [site.system.model.variables[name] for name in more if name not in self._published]
        self._site = replace(site, outputs=(*site.outputs, *watched))
        self._columns = {name: index for index, name in enumerate(self._parts)}
        self._copy = SoftSensor(self._site)

    def score(
        self, periods: Sequence[Period], *, start: Estimate | None = None, thorough: bool = True
    ) -> None:
        """After a `start` in the middle of a run, the first periods only lead in. Unless it is `thorough`, no
        fault or open loop is tried."""
        skipped = LEAD_IN if start else 0
        snapshots, count = [snapshot for snapshot, _ in periods], len(periods)
        begin = skipped or (min(LEAD_IN + self._site.periods(self._site.system.model.memory), count // 2))
        forks = range(begin, count, AHEAD)
        faulty_at = set(forks[len(forks) // 4 :: max(len(forks) // 4, 1)][:_FAULTS_PER_SENSOR])
        engine, saved = SoftSensor(self._site), dict[int, Saved]()
        if start:
            engine.start_from(start)
        filtered, withheld = np.full((2, count, 2, len(self._parts)), np.nan)
        flags, good = np.zeros((count, len(self._sensors)), dtype=bool), np.zeros(count, dtype=bool)
        for k, snapshot in enumerate(snapshots):
            if k in forks:
                state = engine.save(past=True)
                saved |= {k: state} if k == begin or k in faulty_at else {}
                withheld[k : k + AHEAD] = self._blind(state, snapshots[k : k + AHEAD])
            filtered[k] = self._shown(result := engine.take(snapshot))
            flags[k] = [health.gross_error for health in result.sensors.values()]
            qualities = {result.outputs[name].quality for name in self._published}
            good[k] = qualities == {"good"}
            self.scores.bad += k >= skipped and "bad" in qualities
            self.scores.warnings.update(filter(None, [result.warning]))
            self._on_sample()
        self.scores.samples += count - skipped
        self.scores.good += int(good[skipped:].sum())
        self.scores.flagged.update(
            dict(zip(self._sensors, flags[skipped:].sum(axis=0).tolist(), strict=True))
        )
        filtered[:skipped] = np.nan
        self._compare("filtered", filtered, periods, good)
        self._compare("withheld", withheld, periods, good & False, forks)
        if thorough and saved:
            free = np.full_like(filtered, np.nan)
            free[begin:] = self._blind(saved[begin], snapshots[begin:])
            self._compare("open loop", free, periods, good & False)
            for index, name in enumerate(self._sensors):
                if (spreads := withheld[forks, 1, self._columns[name]]).size and np.isfinite(spreads).any():
                    size = self.scores.fault_sizes.setdefault(name, FAULT_SIZE * float(np.nanmedian(spreads)))
                    for turn, k in enumerate(sorted(faulty_at)):
                        healthy = ~flags[k : k + _LONGEST_FAULT, index]
                        self._inject(
                            saved[k], snapshots[k : k + _LONGEST_FAULT], healthy, index, size * (-1) ** turn
                        )

    def _shown(self, result: Result) -> Array:
        """What each signal should show, and the standard deviation of its difference from that."""
        outputs = result.outputs
        values = [sum(outputs[part].value for part in parts) for parts in self._parts.values()]
        sigmas = [
            math.hypot(outputs[parts[0]].sigma, self._sigmas[name]) for name, parts in self._parts.items()
        ]
        return np.array([values, sigmas])

    def _blind(self, saved: Saved, snapshots: Iterable[Snapshot]) -> Array:
        self._copy.restore(saved)
        shown = []
        for snapshot in snapshots:
            nothing = np.zeros_like(snapshot.standing)
            blind = replace(snapshot, readings=snapshot.readings * np.nan, late=(), labs=(), standing=nothing)
            shown.append(self._shown(self._copy.take(blind)))
        return np.array(shown)

    def _inject(
        self, saved: Saved, snapshots: Sequence[Snapshot], healthy: Mask, sensor: int, size: float
    ) -> None:
        """A step in one sensor. It counts once a reading has carried it."""
        self._copy.restore(saved)
        name, readings, caught = self._sensors[sensor], 0, False
        for snapshot, unflagged in zip(snapshots, healthy.tolist(), strict=True):
            late = tuple(r._replace(value=r.value + size * (r.sensor == sensor)) for r in snapshot.late)
            shifted = snapshot.readings + size * (np.arange(len(self._sensors)) == sensor)
            result = self._copy.take(replace(snapshot, readings=shifted, late=late))
            readings += unflagged and (
                math.isfinite(shifted[sensor]) or any(r.sensor == sensor for r in late)
            )
            caught = bool(readings) and unflagged and result.sensors[name].gross_error
            if caught or readings >= FAULT_READINGS:
                break
        self.scores.injected[name] += bool(readings)
        self.scores.caught[name] += caught

    def _compare(
        self, mode: Mode, shown: Array, periods: Sequence[Period], good: Mask, breaks: Collection[int] = ()
    ) -> None:
        """Each value against what was published at the time of its measurement, however late it came."""
        for now, (_, seen) in enumerate(periods):
            for name, value, ago in seen:
                k, back = now - int(ago), ago % 1
                if k < 0 or name not in self._columns:
                    continue
                expected, sigma = shown[k, :, self._columns[name]].tolist()
                if k and k not in breaks and math.isfinite(before := shown[k - 1, 0, self._columns[name]]):
                    expected += back * (before - expected)
                if abs(expected - value) < 1e100:
                    self.scores.errors[name, mode].add(expected - value, sigma, good=bool(good[k]))
