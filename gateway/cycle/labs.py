"""Lab results correct a sensor's bias: each is compared with what it read when the sample was taken."""

import math
from collections import deque

import numpy as np

from estimators.interface import Array
from gateway.cycle.readings import LabResult, Snapshot
from gateway.site.site import Site

_MEMORY_SECONDS = 86_400.0
_MOST_BINS = 100_000
_COMPARED_WITHIN = 5  # periods, or the sensor's own intervals, either side of the sample
_BELIEVED_WITHIN = 3.0  # standard deviations beyond the limit


class _Record:
    """One sensor's raw readings, summed in bins so that a day of them fits, and its bias."""

    def __init__(self, period: float) -> None:
        self._width = max(period, _MEMORY_SECONDS / _MOST_BINS)
        self._bins: deque[tuple[int, float, int]] = deque(maxlen=math.ceil(_MEMORY_SECONDS / self._width) + 1)
        self.bias, self.variance, self.corrected_at = 0.0, math.inf, 0.0

    def add(self, time: float, value: float) -> None:
        place, total, count = round(time / self._width), value, 1
        if self._bins and self._bins[-1][0] == place:
            _, earlier, counted = self._bins.pop()
            total, count = total + earlier, count + counted
        self._bins.append((place, total, count))

    def around(self, time: float, reach: float) -> tuple[float, int]:
        """The median reading, and how many there were."""
        centre, places = time / self._width, max(reach / self._width, 1.0)
        near = [(total / count, count) for place, total, count in self._bins if abs(place - centre) <= places]
        if not near:
            return math.nan, 0
        return float(np.median([mean for mean, _ in near])), sum(count for _, count in near)


class LabCorrections:
    """The bias is a random walk that covers its limit in a day, so it weighs a new result against the old."""

    def __init__(self, site: Site) -> None:
        self._config, self._names = site.config, list(site.config.sensors)
        self._records = {
            self._names.index(lab.corrects): _Record(site.config.period) for lab in site.config.labs.values()
        }
        self.biases: Array = np.zeros(len(self._names))
        """What is taken off each sensor's readings."""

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
        if abs(seen) > lab.limit + _BELIEVED_WITHIN * math.sqrt(noise):
            return f"the result of {result.name} was not used: it is beyond its `limit`; check {lab.corrects}"
        wander = lab.limit**2 * abs(taken - record.corrected_at) / _MEMORY_SECONDS
        # A surprise means that the bias has stepped, so the old results count for less.
        variance = max(min(record.variance + wander, lab.limit**2), (seen - record.bias) ** 2 - 4 * noise)
        gain = variance / (variance + noise)
        record.bias = min(max(record.bias + gain * (seen - record.bias), -lab.limit), lab.limit)
        record.variance, record.corrected_at = gain * noise, taken
        self.biases = self.biases.copy()
        self.biases[index] = record.bias
        return None
