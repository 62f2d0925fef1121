"""Recursive least squares with forgetting, projected onto the constraints (Abonyi)."""

from collections.abc import Mapping

import numpy as np

from estimators.arguments import require_positive
from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.filters.limits import UNMET, Limits
from estimators.interface import NOT_FINITE, Array, Estimate, Failure, Sample
from estimators.losses import Loss
from estimators.models.system import System

_VAGUEST = 10.0  # times a parameter's typical size; readings that are rejected teach nothing
_SETTLED, _FAINT = 1e-14, 1e-9


class RecursiveLeastSquares(ExtendedKalmanFilter):
    """Choose it for parameters that change at an unknown pace, such as the inlets of a mixing tank.

    The parameters gain no noise. Instead their covariance is divided by `forgetting` on each sample that is
    excited. The states are filtered along with them, so a sensor may be noisy or absent; for a state that is
    read exactly, this is equations 6 to 8 of the paper.

    The recursion itself ignores the inequalities, and only what it returns is projected (equation 11). For a
    model that is linear in its parameters, that is the exact constrained fit of all the weighted readings.
    """

    def __init__(self, system: System, loss: Loss, forgetting: float) -> None:
        super().__init__(system, loss)
        require_positive("forgetting", forgetting)
        self._limits, self._growth = Limits(system, exact=True), 1 / forgetting - 1
        self._parameters = slice(len(system.model.states), None)
        self._vaguest = (_VAGUEST * system.scale[self._parameters]) ** 2
        self._stated = system.noise_variance.copy()
        self._stated[: len(system.model.states)] = 0.0
        self._free = self._estimate.mean
        """The mean without the projection."""

    def reset(self, estimate: Estimate) -> None:
        super().reset(estimate)
        self._free = estimate.mean

    def save(self) -> dict[str, Array]:
        return super().save() | {"free": self._free.copy()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._free = saved["free"].copy()

    @np.errstate(all="ignore")
    def step(self, sample: Sample) -> Estimate | Failure:
        self._system.check(sample, self._estimate)
        inside, covariance, own = self._estimate.mean, self._estimate.covariance.copy(), self._parameters
        if sample.excited and sample.elapsed and (covariance.diagonal()[own] < self._vaguest).all():
            covariance[own, own] += self._growth * covariance[own, own]
        # Beyond the limits the model may be undefined, so it goes on from there in a straight line.
        predicted, jacobian = self._linearised(inside, sample.mean_inputs, sample.elapsed)
        jacobian, predicted = jacobian.reshape(len(inside), -1), sample.drifted(predicted)
        free = predicted + jacobian @ (self._free - inside)
        covariance = jacobian @ covariance @ jacobian.T
        covariance.flat[:: len(free) + 1] += np.maximum(sample.process_variance - self._stated, 0.0)

        inside = np.minimum(np.maximum(predicted, self._system.lower), self._system.upper)
        expected, rows = self._observation(inside, sample.inputs)
        rows = rows.reshape(-1, len(free))
        free += self._absorbed(covariance, expected + rows @ (free - inside), rows, sample)
        if not (np.isfinite(free).all() and np.isfinite(covariance).all()):
            return NOT_FINITE
        found = self._on_the_equalities(Estimate(free, (covariance + covariance.T) / 2), inside, sample)
        mean = self._limits.projected(found.mean, found.covariance, sample.inputs)
        if not self._limits.met(mean, sample.inputs):
            return UNMET
        self._free, self._estimate = found.mean, Estimate(mean, found.covariance)
        return self._estimate

    def _on_the_equalities(self, estimate: Estimate, inside: Array, sample: Sample) -> Estimate:
        """They are exact readings. Otherwise forgetting would let what they settle grow vague."""
        mean, covariance = estimate.mean, estimate.covariance
        values, rows = self._limits.excesses(inside, sample.inputs)
        for index in self._system.equalities.tolist():
            row, variances = rows[index], covariance.diagonal()
            excess, cross = values[index] + row @ (mean - inside), covariance @ row
            if abs(excess) < _SETTLED and abs(row @ cross) <= _SETTLED * (row**2 @ variances):
                continue
            cross += _FAINT * variances * row  # keeps the gain sound once only rounding is left to mend
            if (spread := row @ cross) > 0:
                kept = np.eye(len(mean)) - np.outer(cross / spread, row)
                mean, covariance = mean - cross * (excess / spread), kept @ covariance @ kept.T
                covariance = (covariance + covariance.T) / 2
        return Estimate(mean, covariance)
