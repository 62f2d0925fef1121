"""Brings an estimate within the bounds and the constraints, moving correlated states along."""

import numpy as np

from estimators.interface import Array, Failure
from estimators.kalman import any_root
from estimators.models.system import CONSTRAINT_SLACK, System, with_jacobian
from estimators.native.buffers import Evaluator
from estimators.projection import Projection

_MOST_ROUNDS = 30

UNMET = Failure("the constraints cannot be met; check model.constraints, or raise the model's noise")


class Limits:
    def __init__(self, system: System, *, exact: bool = False) -> None:
        """Unless it is `exact`, or there are constraints, several bounds are met one after another."""
        self._lower, self._upper = system.lower, system.upper
        given = system.constraints
        self._constraints = None if given is None else Evaluator(with_jacobian("constraints", given))
        self._projection = Projection() if exact or given is not None else None
        unit, ends = np.eye(len(system.states)), np.r_[-system.lower, system.upper]
        self._bound_rows, self._bound_ends = np.vstack([-unit, unit])[ends < np.inf], ends[ends < np.inf]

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
        if self._projection is None:
            return self._bound_by_bound(mean, covariance)
        inside = self._clipped(mean)
        if (inside == mean).all() and self.met(mean, inputs):
            return inside
        root = any_root(covariance)
        for _ in range(_MOST_ROUNDS):
            rows, excesses = self._bound_rows, self._bound_rows @ mean - self._bound_ends
            if self._constraints is not None:  # linearised where the model is defined
                values, slopes = self.excesses(inside, inputs)
                rows = np.concatenate([rows, slopes])
                excesses = np.concatenate([excesses, values + slopes @ (mean - inside)])
            if (change := self._projection.least_change(rows, excesses, root)) is None:
                break
            if self.met(inside := self._clipped(mean + change), inputs):
                break
        return inside

    def _bound_by_bound(self, mean: Array, covariance: Array) -> Array:
        lower, upper = self._lower, self._upper
        for index in np.flatnonzero((mean < lower) | (mean > upper)):
            if covariance[index, index] > 0:
                shift = min(max(mean[index], lower[index]), upper[index]) - mean[index]
                mean = mean + covariance[index] * (shift / covariance[index, index])
        return self._clipped(mean)

    def _clipped(self, mean: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(mean, self._lower), self._upper))
