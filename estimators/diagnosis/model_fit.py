"""Whether the innovations are as large as the stated noise says.

It widens Sigma and asks for recalibration. It never feeds back into an estimator or a flag, so a drifting
sensor cannot be learnt away as noise.
"""

import math

import numpy as np

from estimators.interface import Array, Mask, Saved

_MEMORIES = np.array([[0.98], [0.995]])  # shares that a reading leaves: for Sigma, and for the verdict
_BY_CHANCE = 0.4  # three standard deviations of the shorter mean square
_COUNTS_UP_TO, _SPIKE_ABOVE = 5.0, 8.0  # standard deviations
_CAUTION = 2.0  # the sensor's own noise dilutes what the innovations show of the state's error
_MEMORIES_OF_MEANS = np.array([[0.9], [0.98], [0.995]])
_ONE_SIDED_ABOVE, _MOST_ONE_SIDED = 2.5, 10.0  # standard deviations of such a mean
_POOR_ABOVE, _MENDED_BELOW = 1.5, 1.25


class ModelFit:
    def __init__(self, sensors: int) -> None:
        self._squares, self._last = np.ones((len(_MEMORIES), sensors)), np.zeros(sensors)
        self._means = np.zeros((len(_MEMORIES_OF_MEANS), sensors))
        self.poor: Mask = np.zeros(sensors, dtype=bool)
        """The sensors whose innovations have outgrown the stated noise."""

    def save(self) -> Saved:
        return {
            "squares": self._squares.copy(),
            "means": self._means.copy(),
            "last": self._last,
            "poor": self.poor,
        }

    def restore(self, saved: Saved) -> None:
        self._squares, self._last, self.poor = saved["squares"].copy(), saved["last"], saved["poor"]
        self._means = saved["means"].copy()

    @property
    def ratios(self) -> Array:
        """Of each sensor's innovations to their stated size."""
        return np.asarray(np.sqrt(self._squares[-1]))

    @property
    def inflation(self) -> Array:
        """For each sensor, of the variances that rest on it."""
        return np.asarray(1 + _CAUTION * np.maximum(self._squares[0] - 1 - _BY_CHANCE, 0.0))

    @property
    def one_sidedness(self) -> Array:
        """Likewise, of the variances of what is only inferred from it.

        If the innovations' mean is z times what chance gives, so is the lasting part of the disturbances. The
        estimate follows the sensor regardless, but may put that part in the wrong state.
        """
        squares = (self._means**2 * (1 + _MEMORIES_OF_MEANS) / (1 - _MEMORIES_OF_MEANS)).max(
            axis=0, initial=0.0
        )
        return np.asarray(np.clip(1 + squares - _ONE_SIDED_ABOVE**2, 1.0, _MOST_ONE_SIDED**2))

    @np.errstate(invalid="ignore")
    def note(self, scores: Array, flagged: Mask) -> None:
        """Innovations in their standard deviations, or NaN. Of a flagged sensor, only the scatter counts."""
        sizes = np.abs(np.where(flagged, (scores - self._last) / math.sqrt(2), scores))
        self._last = np.where(np.isfinite(scores), scores, self._last)
        squares = np.minimum(sizes, _COUNTS_UP_TO) ** 2
        self._squares = np.where(
            sizes < _SPIKE_ABOVE, squares + _MEMORIES * (self._squares - squares), self._squares
        )
        counts = ~flagged & (sizes < _COUNTS_UP_TO)
        self._means = np.where(counts, scores + _MEMORIES_OF_MEANS * (self._means - scores), self._means)
        self.poor = self.ratios > np.where(self.poor, _MENDED_BELOW, _POOR_ABOVE)

    def forget(self, sensor: int) -> None:
        self._squares[:, sensor], self._means[:, sensor] = 1.0, 0.0
