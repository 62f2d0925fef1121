"""An arrival cost from a filter of its own, which takes each sample as it leaves the window."""

import numpy as np

from estimators.interface import Array, Estimate, Estimator, Failure, Sample
from estimators.mhe.window import Window

_REJECTED_BELOW = 1e-6  # weight


def filtered_arrival(arrival_filter: Estimator, window: Window, weights: Array) -> Estimate | Failure:
    """`arrival_filter` stands just before the oldest stage's readings, and is taken to before the next one's.

    `weights` are the loss's at the solution, so a reading has been judged with hindsight.
    """
    precision = window.precision[0] * np.sqrt(weights[0]) * (weights[0] > _REJECTED_BELOW)
    present, still = precision > 0, np.zeros_like(window.process_variance[0])
    readings, sigmas = np.where(present, window.readings[0], np.nan), 1 / np.where(present, precision, 1.0)
    inputs, regimes = window.inputs, window.regimes.astype(int).tolist()
    if present.any():
        taken = arrival_filter.step(
            Sample(0.0, inputs[0], still, inputs[0], readings, sigmas, None, regimes[0])
        )
        if isinstance(taken, Failure):
            return taken
    interval = float(window.elapsed[1]), window.mean_inputs[1], window.process_variance[1]
    return arrival_filter.step(
        Sample(*interval, inputs[1], readings * np.nan, sigmas, window.process_mean[1], regimes[1])
    )
