"""The unscented Kalman filter."""

from collections.abc import Sequence

import numpy as np

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Array, Sample
from estimators.kalman import square_root
from estimators.losses import Loss
from estimators.models.system import System
from estimators.native.buffers import Evaluator


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    """Choose it when the model bends noticeably within the estimate's own uncertainty.

    The scaled transform, with β = 2 and its points at most √3 standard deviations out, where they match a
    Gaussian's fourth moment.
    """

    def __init__(self, system: System, loss: Loss) -> None:
        super().__init__(system, loss)
        size = len(system.states)
        self._reach = min(3.0, size) ** 0.5
        self._advance_all = Evaluator(system.advance.map(2 * size + 1))
        self._observe_all = Evaluator(system.expected.map(2 * size + 1))

    def _carried(self, sample: Sample) -> tuple[Array, Array]:
        mean, known = self._estimate.mean, (sample.mean_inputs, sample.elapsed)
        points = self._points(mean, self._estimate.covariance)
        return self._moments(self._through(self._advance_all, self._linearised, points, known))

    def _corrected(self, mean: Array, covariance: Array, sample: Sample) -> tuple[Array, Array]:
        size, points = len(mean), self._points(mean, covariance)
        seen = self._through(self._observe_all, self._observation, points, (sample.inputs,))
        seen[:, ~np.isfinite(sample.readings)] = 0.0  # an absent sensor's formula may be undefined
        centre, joint = self._moments(np.hstack([points, seen]))
        correction = self._absorbed(joint, centre[size:], np.eye(len(joint))[size:], sample)
        return correction[:size], joint[:size, :size]

    def _points(self, mean: Array, covariance: Array) -> Array:
        steps = self._reach * square_root(covariance).T
        return np.vstack([mean, mean + steps, mean - steps])

    def _through(
        self, function: Evaluator, tangent: Evaluator, points: Array, known: Sequence[Array | float]
    ) -> Array:
        """Beyond a bound the model may be undefined, so it goes on from there in a straight line."""
        inside = np.clip(points, self._system.lower, self._system.upper)
        shape = (len(points), -1)
        values = function(inside, *known)[0].reshape(shape).copy()
        if (inside != points).any():
            values += (points - inside) @ tangent(inside[0], *known)[1].reshape(-1, points.shape[1]).T
        return values

    def _moments(self, values: Array) -> tuple[Array, Array]:
        """Taken about the middle point, which keeps the covariance positive."""
        apart, weight = values[1:] - values[0], 0.5 / self._reach**2
        shift, alpha_squared = weight * apart.sum(axis=0), self._reach**2 / (len(apart) / 2)
        return values[0] + shift, weight * apart.T @ apart + (2 - alpha_squared) * np.outer(shift, shift)
