"""The cost that a calibration minimises, and its weighted equations.

A sensor's residuals are measured against their own spread, so a wrong `sigma` in the site does no harm.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.calibration.simulation import Simulation, Simulator, Trace
from estimators.interface import Array, Mask

PINNED = 1e-6
_HUBER = 2.0  # spreads
FULL_WEIGHT_WITHIN = 3.5  # so that on clean data this is least squares
_OUTLIER_BEYOND = 4.0
_NO_WEIGHT_BEYOND = 6.0
_PRIOR_TAIL_FROM = 3.0  # sigmas
_CONSTANTS_PRIOR = 5.0  # sizes; it only keeps an undetermined one from running off


@dataclass(frozen=True)
class Fit:
    constants: Array
    unknowns: list[Array]
    traces: list[Trace]
    spreads: Array
    """Of each sensor's residuals."""
    shares: Array
    """What one of its readings counts for, which is less than 1 where they are autocorrelated."""
    converged: bool = False


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    simulations: Sequence[Simulation]
    start: Array
    """The constants as the site has them."""
    held: Mask
    slack: Sequence[Array]
    """For each stretch's unknowns, a factor on the width of their priors. PINNED keeps one at its centre."""
    on_iteration: Callable[[], None] = lambda: None

    def sizes(self, constants: Array) -> Array:
        return np.asarray(np.maximum(np.abs(constants), np.where(self.start == 0, 1.0, np.abs(self.start))))

    def widths(self, number: int) -> Array:
        """Those of the priors on a stretch's unknowns."""
        return np.asarray(self.simulations[number].sigmas * self.slack[number])

    def at(self, constants: Array, unknowns: list[Array], spreads: Array, shares: Array) -> Fit:
        pairs = zip(self.simulations, unknowns, strict=True)
        return Fit(
            constants,
            unknowns,
            [simulation.run(constants, own) for simulation, own in pairs],
            spreads,
            shares,
        )

    def residuals(self, fit: Fit, sensor: int) -> Array:
        pairs = zip(self.simulations, fit.traces, strict=True)
        return np.concatenate([trace.residuals[s.stretch.sensors == sensor] for s, trace in pairs])

    def inliers(self, fit: Fit, sensor: int) -> Array:
        residuals = self.residuals(fit, sensor)
        return np.asarray(residuals[np.abs(residuals) <= _OUTLIER_BEYOND * fit.spreads[sensor]])

    def cost(self, fit: Fit, *, rejecting: bool) -> float:
        total = (self._departures(fit) ** 2).sum() / 2
        for number, (simulation, trace) in enumerate(zip(self.simulations, fit.traces, strict=True)):
            if not np.isfinite(trace.residuals).all():
                return math.inf
            sensors = simulation.stretch.sensors
            penalties = _loss(trace.residuals / fit.spreads[sensors], rejecting)[0]
            total += penalties @ fit.shares[sensors]
            total += _heavy_tailed((fit.unknowns[number] - simulation.centres) / self.widths(number))[0].sum()
        return float(total)

    def equations(self, fit: Fit, number: int, *, rejecting: bool) -> tuple[Array, Array]:
        """A stretch's weighted rows [unknowns, constants, residual], the readings' before the priors'.

        Unknowns count in widths and constants in sizes. Also returns the root of each row's weight.
        """
        simulation, trace, widths = self.simulations[number], fit.traces[number], self.widths(number)
        spreads = fit.spreads[simulation.stretch.sensors]
        slopes = simulation.jacobian(fit.constants, fit.unknowns[number], trace)
        slopes *= np.concatenate([widths, self.sizes(fit.constants)])
        readings = np.column_stack([slopes, trace.residuals]) / spreads[:, None]
        priors = np.eye(len(widths), readings.shape[1])
        priors[:, -1] = (simulation.centres - fit.unknowns[number]) / widths
        roots = np.sqrt(
            np.concatenate([_loss(readings[:, -1], rejecting)[1], _heavy_tailed(priors[:, -1])[1]])
        )
        roots[: len(readings)] *= np.sqrt(fit.shares[simulation.stretch.sensors])
        return np.vstack([readings, priors]) * roots[:, None], roots

    def constant_priors(self, fit: Fit) -> Array:
        slopes = self.sizes(fit.constants) / np.hypot(fit.constants - self.start, self.sizes(self.start))
        return np.column_stack([np.diag(slopes / _CONSTANTS_PRIOR), -self._departures(fit)])

    def _departures(self, fit: Fit) -> Array:
        """Logarithmic far out, so that a start which is ten times too small has no pull left."""
        return np.asarray(
            np.arcsinh((fit.constants - self.start) / self.sizes(self.start)) / _CONSTANTS_PRIOR
        )


def _loss(residuals: Array, rejecting: bool) -> tuple[Array, Array]:
    """The penalties and the weights: Huber's, or ones whose influence falls in a straight line to zero."""
    size = np.abs(residuals)
    if not rejecting:
        inner = np.minimum(size, _HUBER)
        return inner * (size - inner / 2), _HUBER / np.maximum(size, _HUBER)
    a, b = FULL_WEIGHT_WITHIN, _NO_WEIGHT_BEYOND
    left = b - np.clip(size, a, b)
    return np.minimum(size, a) ** 2 / 2 + a * ((b - a) - left**2 / (b - a)) / 2, a * left / (
        b - a
    ) / np.maximum(size, a)


def _heavy_tailed(residuals: Array) -> tuple[Array, Array]:
    """Normal near its centre, and beyond that like Cauchy's, so that data can overrule a prior."""
    size, edge = np.abs(residuals), _PRIOR_TAIL_FROM
    excess = np.maximum(size / edge, 1.0)
    return np.minimum(size, edge) ** 2 / 2 + edge**2 * np.log(excess), 1 / excess**2
