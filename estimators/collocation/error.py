"""The covariance of the published formulation's estimate.

It is not a Kalman filter's: the fit ignores the process noise, and uses each reading in several windows. So
the error at the window's start is carried as  e = a + B n,  where n holds every noise inside the window at
unit variance, and a, which is independent of them, has the covariance S.
"""

import numpy as np

from estimators.interface import Array
from estimators.mhe.linearisation import Linearisation
from estimators.mhe.window import Window


class WindowError:
    def __init__(self, window: Window, linearisation: Linearisation) -> None:
        self._window, self._linear = window, linearisation
        stages, size = window.states.shape
        self._per_stage = size + window.readings.shape[1]
        self.outside = np.zeros((size, size))
        """S"""
        self.inside = np.zeros((size, stages * self._per_stage))
        """B, with each stage's process noise and then its sensor noise."""

    def start(self, covariance: Array) -> None:
        self.outside[:], self.inside[:] = covariance, 0.0

    def after_fit(self, regularisation: Array) -> Array:
        """The newest state's covariance. Also moves on to the next window, so call it once for each."""
        window, linear, size = self._window, self._linear, len(self.outside)
        carried, noise = np.eye(size), self.inside.copy()
        held, seen, pulled = np.zeros((size, size)), np.zeros((size, size)), np.zeros_like(noise)
        for k, rows in enumerate(linear.observations):
            own = k * self._per_stage
            if k:
                transition = linear.transition_matrix(k - 1)
                carried, noise = transition @ carried, transition @ noise
                noise[:, own : own + size] += np.diag(np.sqrt(window.process_variance[k]))
            lever = (rows @ carried).T * linear.weights[k] * window.precision[k]
            held += (carried.T * regularisation[k] ** 2) @ carried
            seen += (lever * window.precision[k]) @ rows @ carried
            pulled += (lever * window.precision[k]) @ rows @ noise
            pulled[:, own + size : own + self._per_stage] += lever
        unit = 1 / np.sqrt((held + seen).diagonal())
        inverse = unit[:, None] * np.linalg.pinv(unit[:, None] * (held + seen) * unit) * unit
        kept, removed = inverse @ held, inverse @ pulled
        outside, noise = kept @ self.outside @ kept.T, noise - carried @ removed
        self._shift(outside, self.inside - removed)
        return np.asarray(carried @ outside @ carried.T + noise @ noise.T)

    def _shift(self, outside: Array, inside: Array) -> None:
        transition, width = self._linear.transition_matrix(0), self._per_stage
        inside = transition @ inside
        inside[:, width : width + len(outside)] += np.diag(np.sqrt(self._window.process_variance[1]))
        self.outside[:] = transition @ outside @ transition.T + inside[:, :width] @ inside[:, :width].T
        self.inside[:, :-width], self.inside[:, -width:] = inside[:, width:], 0.0
