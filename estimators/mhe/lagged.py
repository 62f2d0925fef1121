"""The fixed-lag estimate: an earlier stage of the window, with what the later readings say about it."""

import numpy as np

from estimators.interface import Estimate
from estimators.kalman import absorb
from estimators.mhe.linearisation import Linearisation
from estimators.mhe.window import Window


def lagged_estimate(window: Window, linear: Linearisation, lag: int) -> Estimate | None:
    """At a minimum. None while that stage is padding.

    The covariance is a Kalman filter's over the window, which from that stage on carries a copy of it.
    """
    if window.filled[0] <= lag:
        return None
    stages, size = window.states.shape
    covariance, wanted = window.arrival_covariance.copy(), stages - 1 - lag
    for stage in range(stages):
        if stage:
            transition = linear.transition_matrix(stage - 1)
            covariance[:size] = transition @ covariance[:size]
            covariance[:, :size] = covariance[:, :size] @ transition.T
            covariance[range(size), range(size)] += window.process_variance[stage]
        if stage == wanted:
            covariance = np.tile(covariance, (2, 2))
        row = np.zeros(len(covariance))
        for sensor in np.flatnonzero(stiffness := linear.weights[stage] * window.precision[stage] ** 2):
            row[:size] = linear.observations[stage, sensor]
            cross = covariance @ row
            absorb(covariance, row, cross, max(float(row @ cross), 0.0), stiffness[sensor])
    kept = covariance[size:, size:]
    return Estimate(window.states[wanted].copy(), (kept + kept.T) / 2)
