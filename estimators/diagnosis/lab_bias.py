"""The bias of a sensor or an output, from comparing it with lab results."""

import math
from dataclasses import dataclass, replace

_BELIEVED_WITHIN = 3.0  # standard deviations beyond the limit
_SURPRISE_ABOVE = 4.0  # standard deviations
_DAY = 86_400.0  # seconds


@dataclass(frozen=True, slots=True)
class LabBias:
    """A Kalman filter on a random walk that covers its limit in a day.

    A result that is clearly beyond the limit corrects nothing. Without a limit, one that surprises is
    followed. Either may be the lab's mistake, so the difference stays in doubt until the next result agrees.
    """

    bias: float = 0.0
    variance: float = math.inf
    time: float = 0.0
    """Of the last comparison."""
    doubt: float = 0.0
    """By how much the latest result contradicted what was believed, or zero."""

    def updated(self, seen: float, noise: float, time: float, limit: float | None) -> "LabBias":
        """`seen` is our value less the result, with the variance `noise`."""
        surprise = seen - self.bias
        if limit and self.refuses(seen, noise, limit):
            return replace(self, doubt=abs(surprise))
        usual = limit**2 if limit else 2 * noise + self.bias**2
        expected = min(self.variance + usual * abs(time - self.time) / _DAY, usual)
        # A surprise means that the bias has stepped, so the old results count for less.
        variance = max(expected, surprise**2 - 4 * noise)
        gain, reach = variance / (variance + noise), limit or math.inf
        contradicts = not limit and surprise**2 > _SURPRISE_ABOVE**2 * (expected + noise)
        bias = min(max(self.bias + gain * surprise, -reach), reach)
        return LabBias(bias, gain * noise, time, abs(surprise) * contradicts)

    @staticmethod
    def refuses(seen: float, noise: float, limit: float | None) -> bool:
        return limit is not None and abs(seen) > limit + _BELIEVED_WITHIN * math.sqrt(noise)
