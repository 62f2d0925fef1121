"""Lab results correct a sensor's bias: each is compared with what it read when the sample was taken."""

import math
from dataclasses import astuple

import numpy as np

from estimators.diagnosis.lab_bias import LabBias
from estimators.interface import Array, Saved
from gateway.engine.readings import LabResult, Snapshot
from gateway.site.site import Site

_MEMORY_SECONDS = 86_400.0
_MOST_BINS = 100_000
_COMPARED_WITHIN = 5  # periods, or the sensor's own intervals, either side of the sample


class _Record:
    """One sensor's raw readings, summed in a ring of bins so that a day of them fits, and its bias."""

    def __init__(self, period: float) -> None:
        self._width = max(period, _MEMORY_SECONDS / _MOST_BINS)
        self._bins = np.full((3, math.ceil(_MEMORY_SECONDS / self._width) + 1), np.nan)
        """The rows are each bin's place in time, its total and its count."""
        self.forget()

    def forget(self) -> None:
        self.correction = LabBias()

    def save(self) -> Saved:
        return {"bins": self._bins.copy(), "correction": astuple(self.correction)}

    def restore(self, saved: Saved) -> None:
        self._bins[:] = saved["bins"]
        self.correction = LabBias(*saved["correction"])

    def add(self, time: float, value: float) -> None:
        place = round(time / self._width)
        found = self._bins[:, place % self._bins.shape[1]]
        found[:] = (place, found[1] + value, found[2] + 1) if found[0] == place else (place, value, 1)

    def around(self, time: float, reach: float) -> tuple[float, int]:
        """The median reading, and how many there were."""
        near = np.abs(self._bins[0] - time / self._width) <= max(reach / self._width, 1.0)
        _, totals, counts = self._bins[:, near]
        return (float(np.median(totals / counts)), int(counts.sum())) if near.any() else (math.nan, 0)


class LabCorrections:
    def __init__(self, site: Site) -> None:
        self._config, self._names = site.config, list(site.config.sensors)
        self._records = {
            self._names.index(lab.corrects): _Record(site.config.period) for lab in site.config.labs.values()
        }
        self.biases: Array = np.zeros(len(self._names))
        """What is taken off each sensor's readings."""

    def save(self) -> Saved:
        return {self._names[sensor]: record.save() for sensor, record in self._records.items()}

    def restore(self, saved: Saved) -> None:
        """Those of the sensors that it has."""
        for sensor, record in self._records.items():
            if self._names[sensor] in saved:
                record.restore(saved[self._names[sensor]])
        self._gather()

    def forget(self) -> None:
        for record in self._records.values():
            record.forget()
        self._gather()

    def _gather(self) -> None:
        self.biases = np.zeros(len(self._names))
        for sensor, record in self._records.items():
            self.biases[sensor] = record.correction.bias

    def observe(self, snapshot: Snapshot, now: float) -> str | None:
        """Returns a warning about a result that was not used."""
        for sensor, record in self._records.items():
            if math.isfinite(snapshot.readings[sensor]):
                record.add(now - snapshot.ages[sensor], float(snapshot.readings[sensor]))
        for late in snapshot.late:
            if late.sensor in self._records:
                self._records[late.sensor].add(now - late.lag * self._config.period - late.age, late.value)
        warnings = [self._apply(result, now) for result in snapshot.labs]
        return next(filter(None, warnings), None)

    def _apply(self, result: LabResult, now: float) -> str | None:
        lab = self._config.labs[result.name]
        index, sensor = self._names.index(lab.corrects), self._config.sensors[lab.corrects]
        record, taken = self._records[index], now - result.age
        read, count = record.around(taken, _COMPARED_WITHIN * (sensor.interval or self._config.period))
        if not count:
            return f"the result of {result.name} was not used: {lab.corrects} has no reading from that time"
        seen, noise = read - result.value, lab.sigma**2 + math.pi / 2 * sensor.sigma**2 / count
        if (correction := record.correction.updated(seen, noise, taken, lab.limit)) is None:
            return f"the result of {result.name} was not used: it is beyond its `limit`; check {lab.corrects}"
        record.correction = correction
        self._gather()
        return None
