"""Brings an estimate within the bounds and the constraints, moving correlated states along."""

import numpy as np

from estimators.interface import Array, Failure
from estimators.models.system import CONSTRAINT_SLACK, System, with_jacobian
from estimators.native.buffers import Evaluator

_MOST_ROUNDS = 30

UNMET = Failure("the constraints cannot be met; check model.constraints, or raise the model's noise")


class Limits:
    def __init__(self, system: System) -> None:
        self._lower, self._upper = system.lower, system.upper
        given = system.constraints
        self._constraints = None if given is None else Evaluator(with_jacobian("constraints", given))

    def excesses(self, mean: Array, inputs: Array) -> tuple[Array, Array]:
        """How far each constraint is exceeded, and its gradient. The next call overwrites them."""
        if self._constraints is None:
            return np.zeros(0), np.zeros((0, len(mean)))
        values, rows = self._constraints(mean, inputs)
        return values, rows.reshape(-1, len(mean))

    def met(self, mean: Array, inputs: Array) -> bool:
        return self._constraints is None or bool(self.excesses(mean, inputs)[0].max() <= CONSTRAINT_SLACK)

    def projected(self, mean: Array, covariance: Array, inputs: Array) -> Array:
        """Always within the bounds, and within the constraints unless they cannot be `met`."""
        mean = self._within_bounds(mean, covariance)
        for _ in range(_MOST_ROUNDS):
            if self.met(mean, inputs):
                break
            mean = self._nearer(mean, covariance, inputs)
        return mean

    def _within_bounds(self, mean: Array, covariance: Array) -> Array:
        lower, upper = self._lower, self._upper
        for index in np.flatnonzero((mean < lower) | (mean > upper)):
            if covariance[index, index] > 0:
                shift = min(max(mean[index], lower[index]), upper[index]) - mean[index]
                mean = mean + covariance[index] * (shift / covariance[index, index])
        return np.asarray(np.minimum(np.maximum(mean, lower), upper))

    def _nearer(self, mean: Array, covariance: Array, inputs: Array) -> Array:
        """On the linearised constraints. Each that has been met is held while the next is."""
        values, rows = self.excesses(mean, inputs)
        unit, change, free = np.eye(len(mean)), np.zeros_like(mean), covariance
        values, rows = np.r_[values, self._lower - mean, mean - self._upper], np.vstack([rows, -unit, unit])
        spreads = ((rows @ covariance) * rows).sum(axis=1)
        for _ in mean:
            excess = values + rows @ change
            movable = ((rows @ free) * rows).sum(axis=1) > 1e-10 * spreads
            if not (stray := np.flatnonzero((excess > 0) & movable)).size:
                break
            cross = free @ rows[stray[0]]
            gain = cross / (rows[stray[0]] @ cross)
            change, free = change - gain * excess[stray[0]], free - np.outer(gain, cross)
        return np.asarray(np.clip(mean + change, self._lower, self._upper))
