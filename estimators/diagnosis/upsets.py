"""Whether a parameter has jumped away from where it was."""

from typing import NamedTuple

import numpy as np

from estimators.interface import Array, Saved

_CONVINCED = 0.9  # the weight of the hypotheses that must agree
_SIGNIFICANT = 2.5  # standard deviations
_LEAST_CHANGE, _BACK_WITHIN = 0.15, 0.1  # of the parameter's jump size
_MEMORY = 100  # steady samples over which lesser changes are forgotten


class Parameter(NamedTuple):
    """Each array has an entry for each of the bank's hypotheses."""

    weights: Array
    values: Array
    variances: Array
    jumps: Array
    """Their sum since the start."""
    moving: bool
    """Whether the leader has it unsettled after a jump."""


class UpsetMonitor:
    """An upset begins when its jumps add up to a significant and sizeable amount. It ends when they have
    cancelled or the parameter is back, or after `patience` samples, when the new value becomes the usual one.
    """

    def __init__(self, jump: float, patience: int) -> None:
        self._jump, self._patience = jump, patience
        self._accepted, self._value_before, self._lasted = 0.0, 0.0, 0
        self.upset = False

    def save(self) -> Saved:
        levels = [self._accepted, self._value_before]
        return {"levels": levels, "lasted": self._lasted, "upset": self.upset}

    def restore(self, saved: Saved) -> None:
        self._accepted, self._value_before = saved["levels"]
        self._lasted, self.upset = saved["lasted"], saved["upset"]

    def update(self, parameter: Parameter) -> None:
        weights, values, variances, jumps, moving = parameter
        value, change = float(weights @ values), float(weights @ jumps) - self._accepted
        if self.upset:
            self._lasted += 1
            left = 0.0 if self._lasted > self._patience else min(change, value - self._value_before, key=abs)
            if abs(left) < _BACK_WITHIN * self._jump:
                self.upset, self._accepted = False, self._accepted + change - left
            return
        if sizeable := abs(change) > _LEAST_CHANGE * self._jump:
            away = np.sign(change) * (jumps - self._accepted) > _SIGNIFICANT * np.sqrt(np.abs(variances))
            self.upset, self._lasted = bool(weights @ away > _CONVINCED), 0
            self._value_before = value - change
        if not moving:
            # If a sizeable change that is not yet proved were soon forgotten, its end would be an upset.
            self._accepted += change / (max(self._patience, _MEMORY) if sizeable else _MEMORY)
