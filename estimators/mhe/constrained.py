"""General constraints and bounded disturbances, which the fast back end does not know."""

from collections.abc import Callable

import numpy as np

from estimators.interface import Array, Failure
from estimators.mhe.gauss_newton import Solution
from estimators.mhe.window import Window
from estimators.models.system import CONSTRAINT_SLACK, System
from estimators.native.buffers import Evaluator
from estimators.noise.regimes import Noise

_SLACK = 1e-3  # of a disturbance's standard deviation


class Restrictions:
    def __init__(self, system: System, window: Window, noise: Noise | None) -> None:
        self._window, given = window, system.constraints
        self._excesses = None if given is None else Evaluator(given.map(len(window.states)))
        regimes = (noise or Noise.gaussian(system.noise_variance, system.sigmas)).regimes
        self._variances = np.array([regime.variance for regime in regimes])
        self._limits = np.multiply.outer([-np.inf, np.inf], np.ones_like(self._variances))
        for number, regime in enumerate(regimes):
            for state, found in regime.disturbances.items():
                self._limits[:, number, state] = np.subtract(found.bounds, found.mean)

    def disturbance_limits(self) -> Array:
        """The lowest and the highest, in standard deviations from the mean, for each stage and state.

        A stage whose variance was raised, as by a refill or a lost input, has none.
        """
        variance, regimes = self._window.process_variance, self._window.regimes.astype(int)
        regimes[regimes >= len(self._variances)] = 0
        stated = (variance > 0) & (variance <= self._variances[regimes] * (1 + 1e-6))
        stated[0] = False
        limits = self._limits[:, regimes] / np.sqrt(np.where(stated, variance, 1.0))
        return np.where(stated, limits, np.array([-np.inf, np.inf])[:, None, None])

    def first_stage(self) -> int:
        """Those before it are padding."""
        return max(len(self._window.states) - int(self._window.filled[0]), 0)

    def relaxed_first(
        self, relaxed: Callable[[], Solution | Failure], general: Callable[[], Solution | Failure]
    ) -> Solution | Failure:
        """A minimum that was found without them, and meets them all the same, is their minimum too."""
        solution = relaxed()
        return solution if isinstance(solution, Failure) or self._met(solution) else general()

    def _met(self, solution: Solution) -> bool:
        window = self._window
        if self._excesses is not None:
            states = np.vstack([window.states[:-1], solution.estimate.mean])
            excesses = self._excesses(states, window.inputs)[0].reshape(len(states), -1)
            if not excesses[self.first_stage() :].max() <= CONSTRAINT_SLACK:
                return False
        lowest, highest = self.disturbance_limits()
        disturbances = window.adjoints * np.sqrt(window.process_variance)
        return bool(((disturbances >= lowest - _SLACK) & (disturbances <= highest + _SLACK)).all())
