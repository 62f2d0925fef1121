"""Gaussian-process maps from the air flow and the vibration to the bed's coefficients (equation 5)."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from estimators.interface import Array, Expression

_LENGTHS = (0.15, 20.0)  # of the table's range
_NOISE = (1e-3, 3.0)  # of the signal
_STARTS = (0.3, 2.0)


@dataclass(frozen=True, eq=False)
class Map:
    """The logarithm of a coefficient, which so stays positive. Its kernel is the squared exponential."""

    points: Array
    lengths: Array
    weights: Array
    level: float
    misses: Array
    """The relative error at each row, had it been left out."""

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.misses**2)))

    def at(self, *settings: Expression) -> Expression:
        squares = sum(
            ((ca.DM(p) - s) / n) ** 2 for p, s, n in zip(self.points.T, settings, self.lengths, strict=True)
        )
        return ca.exp(self.level + ca.dot(ca.DM(self.weights), ca.exp(-squares / 2)))


def fit(points: Array, values: Array) -> Map:
    """A row of settings for each value. The kernel's lengths and the noise maximise the likelihood."""
    logarithms, ranges = np.log(values), np.ptp(points, axis=0)
    centred, unit = logarithms - logarithms.mean(), np.eye(len(points))
    squares = ((points[:, None] - points) / ranges) ** 2

    def factors(settings: Array) -> tuple[Array, bool]:
        kernel = np.exp(-squares @ np.exp(-2 * settings[:-1]) / 2) + np.exp(2 * settings[-1]) * unit
        return cho_factor(kernel)[0], False

    def misfit(settings: Array) -> float:
        """With the signal's variance at its best."""
        factor = factors(settings)
        variance = centred @ cho_solve(factor, centred) / len(centred) + 1e-30
        return float(len(centred) * np.log(variance) / 2 + np.log(factor[0].diagonal()).sum())

    bounds = np.log([*[_LENGTHS] * len(ranges), _NOISE])
    found = [minimize(misfit, np.log([*[length] * len(ranges), 0.1]), bounds=bounds) for length in _STARTS]
    best = min(found, key=lambda result: result.fun).x
    inverse = cho_solve(factors(best), unit)
    weights = inverse @ centred
    misses = weights / inverse.diagonal()
    return Map(points, np.exp(best[:-1]) * ranges, weights, float(logarithms.mean()), misses)
