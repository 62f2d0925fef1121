"""Whether a parameter that may jump is away from where it was."""

import math

import numpy as np

from estimators.diagnosis.bank import Belief
from estimators.interface import Estimate

_CONVINCED = 0.9  # the weight of the hypotheses that must agree
_SIGNIFICANT = 2.5  # standard deviations
_LEAST_CHANGE, _BACK_WITHIN = 0.15, 0.1  # of the parameter's jump size
_MEMORY = 500  # samples over which its usual value follows it


class UpsetMonitor:
    """An upset begins when the parameter has left its usual value by a significant and sizeable amount. It
    ends when the parameter is back, or after `patience` samples, when the new value becomes the usual one.
    """

    def __init__(self, index: int, jump: float, patience: int) -> None:
        self._index, self._jump, self._patience = index, jump, patience
        self._usual, self._usual_variance = math.nan, math.inf
        self._lasted = 0
        self.upset = False

    def update(self, estimate: Estimate, belief: Belief) -> None:
        index = self._index
        value, variance = float(estimate.mean[index]), abs(float(estimate.covariance[index, index]))
        change = abs(value - self._usual)
        if self.upset:
            self.upset = change > _BACK_WITHIN * self._jump
        elif change > _LEAST_CHANGE * self._jump:
            deviations = np.sqrt(np.abs(belief.covariances[:, index, index]) + self._usual_variance)
            away = np.abs(belief.means[:, index] - self._usual) > _SIGNIFICANT * deviations
            self.upset = bool(belief.weights @ away > _CONVINCED)
        self._lasted = self._lasted + 1 if self.upset else 0
        if self._lasted > self._patience or (not self.upset and variance < self._usual_variance / 2):
            self.upset, self._usual, self._usual_variance = False, value, variance
        elif not self.upset:
            self._usual += (value - self._usual) / _MEMORY
