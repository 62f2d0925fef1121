"""The constrained abridged Gaussian sum filter.

As published, it samples each prediction, cuts the samples off at the bounds, fits a mixture to them and keeps
its mean and covariance. Those are the moments of a truncated Gaussian, which have a closed form.
"""

import math

import numpy as np

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Array, Sample

_NEAR = 5.0  # standard deviations; a limit that is further away cuts off nothing
_DEEPEST = 2.0  # a prediction that is further outside is the model's fault, and no ground for certainty
_FLAT_BELOW = 1e-2


class TruncatedFilter(ExtendedKalmanFilter):
    """Choose it when a state that no sensor reads keeps near a bound, and noise keeps moving it."""

    def _confined(self, mean: Array, covariance: Array, sample: Sample) -> Array:
        if sample.elapsed:  # or else this prediction has been cut off already
            lower, upper = self._system.lower, self._system.upper
            near = np.minimum(mean - lower, upper - mean) < _NEAR * np.sqrt(covariance.diagonal())
            for index in np.flatnonzero(near).tolist():
                room = float(lower[index] - mean[index]), float(upper[index] - mean[index])
                mean = mean + _cut(covariance, covariance[index].copy(), covariance[index, index], *room)
            if self._system.constraints is not None:
                start = mean
                for excess, row in zip(*self._limits.excesses(start, sample.inputs), strict=True):
                    cross, left = covariance @ row, -float(excess + row @ (mean - start))
                    mean = mean + _cut(covariance, cross, row @ cross, -math.inf, left)
        return super()._confined(mean, covariance, sample)


def _cut(covariance: Array, cross: Array, spread: float, lowest: float, highest: float) -> Array | float:
    """Keep one direction within these distances of its mean: shrink P, and return the mean's shift."""
    if not 0 < spread < math.inf:
        return 0.0
    deviation = math.sqrt(spread)
    shift, variance = truncated_moments(lowest / deviation, highest / deviation)
    covariance -= cross[:, None] * (cross * ((1 - variance) / spread))
    return cross * (shift / deviation)


def truncated_moments(lowest: float, highest: float) -> tuple[float, float]:
    """The mean and variance of a standard Gaussian between two limits."""
    moved = max(lowest - _DEEPEST, 0.0) + min(highest + _DEEPEST, 0.0)
    a, b = max(lowest - moved, -40.0), min(highest - moved, 40.0)
    if not b - a > _FLAT_BELOW:
        return moved + (a + b) / 2, (b - a) * (b - a) / 12
    mass = (math.erf(b / math.sqrt(2)) - math.erf(a / math.sqrt(2))) * math.sqrt(math.pi / 2)
    at_a, at_b = math.exp(-a * a / 2) / mass, math.exp(-b * b / 2) / mass
    return moved + at_a - at_b, 1 + a * at_a - b * at_b - (at_a - at_b) ** 2
