"""What a linearised step misses while the estimate is still vague.

Without it, an extended Kalman filter that starts from a poor guess takes its wrong slopes for information.
"""

import numpy as np

from estimators.interface import Array, Estimate, Sample
from estimators.models.system import System
from estimators.native.buffers import Evaluator

_DIRECTIONS = 2  # the widest ones, so that the cost is fixed
_WEIGHT = 1.5  # a Gaussian's fourth moment, shared between two sides


class Curvature:
    def __init__(self, system: System) -> None:
        self._system, self._advance = system, Evaluator(system.advance)

    def covariance(self, estimate: Estimate, sample: Sample, predicted: Array, jacobian: Array) -> Array:
        """The square of how far the model bends away within a standard deviation."""
        system, left, missed = self._system, estimate.covariance.copy(), np.zeros_like(estimate.covariance)
        for _ in range(_DIRECTIONS if sample.elapsed else 0):
            widest = (left.diagonal() / system.scale**2).argmax()
            if not left[widest, widest] > 0:
                break
            direction = left[widest] / np.sqrt(left[widest, widest])
            left -= np.outer(direction, direction)
            for side in (direction, -direction):
                point = np.minimum(np.maximum(estimate.mean + side, system.lower), system.upper)
                moved = self._advance(point, sample.mean_inputs, sample.elapsed)[0]
                if np.isfinite(bend := moved - predicted - jacobian @ (point - estimate.mean)).all():
                    missed += _WEIGHT * np.outer(bend, bend)
        return missed
