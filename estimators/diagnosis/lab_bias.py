"""A sensor's bias, from comparing it with lab results."""

import math
from dataclasses import dataclass

_BELIEVED_WITHIN = 3.0  # standard deviations beyond the limit
_COVERS_ITS_LIMIT_IN = 86_400.0  # seconds


@dataclass(frozen=True, slots=True)
class LabBias:
    """A Kalman filter on a random walk that covers its limit in a day."""

    bias: float = 0.0
    variance: float = math.inf
    time: float = 0.0
    """Of the last comparison."""

    def updated(self, seen: float, noise: float, time: float, limit: float) -> "LabBias | None":
        """`seen` is reading less result, with the variance `noise`. None if it is clearly beyond `limit`."""
        if abs(seen) > limit + _BELIEVED_WITHIN * math.sqrt(noise):
            return None
        wander = limit**2 * abs(time - self.time) / _COVERS_ITS_LIMIT_IN
        # A surprise means that the bias has stepped, so the old results count for less.
        variance = max(min(self.variance + wander, limit**2), (seen - self.bias) ** 2 - 4 * noise)
        gain = variance / (variance + noise)
        return LabBias(min(max(self.bias + gain * (seen - self.bias), -limit), limit), gain * noise, time)
