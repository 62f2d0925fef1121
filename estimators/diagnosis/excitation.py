"""Whether the inputs have varied enough of late for the readings to tell the parameters apart."""

from dataclasses import replace

import numpy as np

from estimators.interface import Array, Mask, Sample, Saved
from estimators.models.system import System, with_jacobian
from estimators.native.buffers import Evaluator

_READINGS_PER_PARAMETER, _FEWEST_READINGS = 2, 10  # remembered
_LASTS_UNTIL = 0.5  # of the least excitation, so that it does not chatter


class Excitation:
    """A regressor says how one period's readings depend on the parameters, each against its usual effect.

    The excitation is the root of the least eigenvalue of their recent mean square. For a mixing tank, that
    is the share by which the flows vary in the combination that varies least. What an equality settles needs
    none.
    """

    def __init__(self, system: System, least: float) -> None:
        self._system, self._least, self._count = system, least, len(system.model.states)
        self._transition, self._observation = Evaluator(system.transition), Evaluator(system.observation)
        usual = self._regressors(system.usual_state, system.sample(system.usual_inputs, system.sigmas))
        sizes = np.linalg.norm(usual, axis=0)
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1 / system.scale[self._count :])
        self._directions = self._unsettled(sizes) / sizes[:, None]
        size = self._directions.shape[1]
        self._share = 1 / max(_READINGS_PER_PARAMETER * size, _FEWEST_READINGS)
        self._squares, self.enough = np.zeros((size, size)), not size

    def save(self) -> Saved:
        return {"squares": self._squares.copy(), "enough": self.enough}

    def restore(self, saved: Saved) -> None:
        if saved["squares"].shape == self._squares.shape:
            self._squares, self.enough = saved["squares"].copy(), saved["enough"]

    @np.errstate(all="ignore")
    def judged(self, sample: Sample, state: Array, read: Mask) -> Sample:
        """`read` are the sensors that have delivered in this period, and `state` is the estimate before it.

        While the excitation is poor the parameters gain no noise, or any filter's doubt would grow for ever.
        """
        if fresh := bool(sample.elapsed and read.any()):
            self._note(sample, state, read)
        if self.enough:
            return sample if fresh else replace(sample, excited=False)
        variance = sample.process_variance.copy()
        variance[self._count :] = 0.0
        return replace(sample, process_variance=variance, excited=False)

    def _note(self, sample: Sample, state: Array, read: Mask) -> None:
        rows = self._regressors(state, sample)[read] @ self._directions
        if rows.size and np.isfinite(change := rows.T @ rows - self._squares).all():
            self._squares += self._share * change
            needed = self._least * (_LASTS_UNTIL if self.enough else 1.0)
            self.enough = bool(np.linalg.eigvalsh(self._squares)[0] >= needed**2)

    def _regressors(self, state: Array, sample: Sample) -> Array:
        predicted, jacobian = self._transition(state, sample.mean_inputs, sample.elapsed)
        rows = self._observation(predicted, sample.inputs)[1].reshape(-1, len(state))
        return np.asarray(
            rows @ jacobian.reshape(len(state), -1)[:, self._count :] / self._system.sigmas[:, None]
        )

    def _unsettled(self, sizes: Array) -> Array:
        """Columns that span the scaled changes of the parameters which the equalities leave open."""
        system = self._system
        if system.constraints is None or not system.equalities.size:
            return np.eye(len(sizes))
        slopes = (
            with_jacobian("slopes", system.constraints)(system.usual_state, system.usual_inputs)[1].full().T
        )
        rows = np.nan_to_num(slopes[system.equalities])
        rows = rows[~rows[:, : self._count].any(axis=1), self._count :] / sizes
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return np.asarray(vectors[:, values <= 1e-12 * values.max(initial=0.0)])
