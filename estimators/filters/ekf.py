"""A robust extended Kalman filter."""

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from estimators.interface import NOT_FINITE, Array, Estimate, Failure, Sample
from estimators.kalman import absorb
from estimators.losses import Loss, limited
from estimators.models.system import System
from estimators.native.buffers import Evaluator


class ExtendedKalmanFilter:
    """Choose it as the fallback, or when the model is nearly linear and its bounds are rarely met.

    Readings are taken one at a time. Each gain is scaled by the loss's weight of the innovation, measured
    against the innovation's own standard deviation: a surprise is believed as far as the state is unknown.
    Nothing iterates, so the run time is bounded.
    """

    def __init__(self, system: System, loss: Loss) -> None:
        self._system = system
        self._transition = Evaluator(system.transition)
        self._observation = Evaluator(system.observation)
        residual = ca.SX.sym("residual")
        weight = loss.penalty_and_weight(limited(residual))[1]
        self._weight = Evaluator(ca.Function("weight", [residual], [weight]))
        self._estimate = Estimate(system.usual_state, np.diag(system.initial_variance))

    def reset(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def amend(self, samples: Sequence[Sample]) -> bool:
        return False

    def save(self) -> dict[str, Array]:
        return {"mean": self._estimate.mean.copy(), "covariance": self._estimate.covariance.copy()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._estimate = Estimate(saved["mean"].copy(), saved["covariance"].copy())

    @np.errstate(all="ignore")
    def step(self, sample: Sample) -> Estimate | Failure:
        size = len(self._system.states)
        predicted, jacobian = self._transition(self._estimate.mean, sample.mean_inputs, sample.elapsed)
        jacobian = jacobian.reshape(size, size)
        covariance = jacobian @ self._estimate.covariance @ jacobian.T + np.diag(sample.process_variance)
        mean = self._within_bounds(predicted, covariance)

        expected, rows = self._observation(mean, sample.inputs)
        correction = np.zeros(size)
        for reading, sigma, value, row in zip(
            sample.readings, sample.sigmas, expected, rows.reshape(-1, size), strict=True
        ):
            if not math.isfinite(reading):
                continue
            cross = covariance @ row
            spread = max(float(row @ cross), 0.0)
            innovation, variance = reading - value - row @ correction, spread + sigma**2
            weight = self._weight(innovation / np.sqrt(variance))[0][0]
            correction += cross * (weight * innovation / variance)
            absorb(covariance, row, cross, spread, weight / (sigma**2 + (1 - weight) * spread))

        if not (np.isfinite(predicted + correction).all() and np.isfinite(covariance).all()):
            return NOT_FINITE
        covariance = (covariance + covariance.T) / 2
        self._estimate = Estimate(self._within_bounds(mean + correction, covariance), covariance)
        return self._estimate

    def _within_bounds(self, mean: Array, covariance: Array) -> Array:
        """Move each stray state onto its bound, and with it the states that it is correlated with."""
        lower, upper = self._system.lower, self._system.upper
        for index in np.flatnonzero((mean < lower) | (mean > upper)):
            if covariance[index, index] > 0:
                shift = min(max(mean[index], lower[index]), upper[index]) - mean[index]
                mean = mean + covariance[index] * (shift / covariance[index, index])
        return np.asarray(np.minimum(np.maximum(mean, lower), upper))
