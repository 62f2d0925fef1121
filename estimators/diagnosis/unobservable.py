"""An honest uncertainty for what the readings cannot determine.

A filter that linearises again at a moving estimate invents information about, say, two parameters of which
only the product shows. This covariance is linearised with such states held where they started, so it gains
only what the inputs really bring about.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from estimators.interface import Array, Estimate, Mask, Sample, Saved
from estimators.kalman import absorb
from estimators.models.system import System, with_jacobian
from estimators.native.buffers import Evaluator

_UNOBSERVED_ABOVE = 0.3  # of the standard deviation that it would have without any readings
_LARGEST = 1e100


class Unobservable:
    def __init__(self, system: System, outputs: Sequence[str], undetectable: Mask) -> None:
        shown, self._held = system.select(outputs), undetectable
        self._affected = (ca.DM(shown.jac_sparsity(0, 0), 1).full() @ undetectable) > 0
        self._transition, self._observation = Evaluator(system.transition), Evaluator(system.observation)
        self._shown = Evaluator(with_jacobian("shown", shown))
        self.start(system.usual_estimate)

    def start(self, prior: Estimate) -> None:
        self._origin, self._with_readings, self._without = prior.mean, prior.covariance, prior.covariance

    def save(self) -> Saved:
        return {"origin": self._origin, "with": self._with_readings, "without": self._without}

    def restore(self, saved: Saved) -> None:
        self._origin, self._with_readings, self._without = saved["origin"], saved["with"], saved["without"]

    @np.errstate(all="ignore")
    def judged(self, estimate: Estimate, sample: Sample, read: Mask) -> tuple[Array, Mask]:
        """Once a period. The least variance of each output, and those that the readings say little about."""
        state, size = np.where(self._held, self._origin, estimate.mean), len(estimate.mean)
        step = self._transition(state, sample.mean_inputs, sample.elapsed)[1].reshape(size, size)
        seen, unseen = (
            step @ p @ step.T + np.diag(sample.process_variance) for p in (self._with_readings, self._without)
        )
        rows = self._observation(state, sample.inputs)[1].reshape(-1, size)
        for row, sigma in zip(rows[read], sample.sigmas[read], strict=True):
            absorb(seen, row, cross := seen @ row, max(float(row @ cross), 0.0), sigma**-2)
        if np.abs(seen).max() < _LARGEST:
            self._with_readings = (seen + seen.T) / 2
        if np.abs(unseen).max() < _LARGEST:
            self._without = unseen
        rows = self._shown(state, sample.inputs)[1].reshape(-1, size)
        least, most = (
            np.nan_to_num(((rows @ p) * rows).sum(axis=1)) for p in (self._with_readings, self._without)
        )
        return least * self._affected, self._affected & (least > _UNOBSERVED_ABOVE**2 * most)
