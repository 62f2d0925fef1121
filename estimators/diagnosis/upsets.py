"""Whether a parameter has jumped away from where it was."""

import numpy as np

from estimators.interface import Array

_CONVINCED = 0.9  # the weight of the hypotheses that must agree
_SIGNIFICANT = 2.5  # standard deviations
_LEAST_CHANGE, _BACK_WITHIN = 0.15, 0.1  # of the parameter's jump size
_MEMORY = 500  # samples over which lesser changes are forgotten


class UpsetMonitor:
    """An upset begins when its jumps add up to a significant and sizeable amount. It ends when they have
    cancelled, or after `patience` samples, when the new value becomes the usual one.
    """

    def __init__(self, jump: float, patience: int) -> None:
        self._jump, self._patience = jump, patience
        self._accepted, self._lasted = 0.0, 0
        self.upset = False

    def update(self, weights: Array, jumps: Array, variances: Array) -> None:
        """Each array has an entry for each of the bank's hypotheses."""
        change = float(weights @ jumps) - self._accepted
        if self.upset:
            self.upset = abs(change) > _BACK_WITHIN * self._jump
        elif abs(change) > _LEAST_CHANGE * self._jump:
            away = np.sign(change) * (jumps - self._accepted) > _SIGNIFICANT * np.sqrt(np.abs(variances))
            self.upset = bool(weights @ away > _CONVINCED)
        self._lasted = self._lasted + 1 if self.upset else 0
        if self._lasted > self._patience:
            self.upset, self._accepted = False, self._accepted + change
        elif not self.upset:
            self._accepted += change / _MEMORY
