"""Widens an estimate's uncertainty while a sensor that is not flagged keeps lying to one side of it.

An estimate that averages many readings claims a small fraction of their sigma. A bias too small for any flag
can then be many times its own Sigma.
"""

import numpy as np

from estimators.interface import Array, Saved

_MEMORIES = np.array([[0.7], [0.9], [0.98]])  # shares of a running mean that a reading leaves
_SURE = 3.0  # standard deviations of that mean
_WIDEST = 1e4  # times the variance


class ResidualMeans:
    def __init__(self, sensors: int) -> None:
        self._means = np.zeros((len(_MEMORIES), sensors))
        """Of each sensor's residuals, in their standard deviations."""

    def save(self) -> Saved:
        return {"means": self._means.copy()}

    def restore(self, saved: Saved) -> None:
        self._means = saved["means"].copy()

    def note(self, scores: Array) -> None:
        """NaN for a sensor that has no reading. A flagged one has zero, as it does not pull the estimate."""
        self._means = np.where(np.isnan(scores), self._means, scores + _MEMORIES * (self._means - scores))

    def forget(self, sensor: int) -> None:
        self._means[:, sensor] = 0.0

    def excess(self, sigmas: Array) -> Array:
        """The square of each sensor's mean residual, beyond what chance explains."""
        chance = _SURE**2 * (1 - _MEMORIES) / (1 + _MEMORIES)
        return np.asarray((self._means**2 - chance).max(axis=0, initial=0.0) * sigmas**2)


def widened(variances: Array, nearest: Array, direct: Array, excess: Array, own: Array) -> Array:
    """The outputs' variances. `nearest` and `direct` say [output, sensor], and `own` is the variance of what
    each sensor reads.
    """
    factors = np.fmin(excess / np.fmax(own, 1e-300), _WIDEST)
    return np.asarray(
        variances + np.fmax(variances * (nearest * factors).max(axis=1), (direct * excess).max(axis=1))
    )
