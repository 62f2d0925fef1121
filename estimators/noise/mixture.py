"""A mixture of Gaussians in one variable, and its fit by expectation-maximisation."""

import math
from typing import NamedTuple

import numpy as np

from estimators.interface import Array

_MOST_ITERATIONS = 300
_SETTLED = 1e-7  # gain in the mean log likelihood
_NARROWEST = 0.02  # of the whole sigma; a component would otherwise collapse onto a repeated value


class Mixture(NamedTuple):
    weights: Array
    means: Array
    sigmas: Array

    @staticmethod
    def single(mean: float, sigma: float) -> "Mixture":
        return Mixture(np.ones(1), np.array([mean], dtype=float), np.array([sigma], dtype=float))

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        mean = float(self.weights @ self.means)
        return mean, math.sqrt(self.weights @ (self.sigmas**2 + (self.means - mean) ** 2))

    def with_moments(self, mean: float, sigma: float) -> "Mixture":
        own_mean, own_sigma = self.moments
        gain = sigma / own_sigma
        return Mixture(self.weights, mean + gain * (self.means - own_mean), gain * self.sigmas)


def moments(values: Array, shares: Array) -> tuple[float, float]:
    mean = float(shares @ values)
    return mean, math.sqrt(shares @ (values - mean) ** 2)


def fit(values: Array, shares: Array, components: int) -> Mixture:
    """To ascending `values`, whose `shares` add up to one. It has their mean and variance.

    The components start from equal shares of the values, and again from equal stretches of their range,
    which finds a rare and distant one. The likelier fit wins. Nothing is random.
    """
    mean, sigma = moments(values, shares)
    scores, below = (values - mean) / sigma, shares.cumsum()
    places = (np.arange(components) + 0.5) / components
    lowest, highest = np.interp([1e-3, 1 - 1e-3], below, scores)
    starts = (np.interp(places, below, scores), lowest + places * (highest - lowest))
    _, best = max((_improved(scores, shares, start) for start in starts), key=lambda found: found[0])
    order = best.means.argsort()
    return Mixture(*(part[order] for part in best)).with_moments(mean, sigma)


def _improved(scores: Array, shares: Array, means: Array) -> tuple[float, Mixture]:
    count = len(means)
    weights, variances, last = np.full(count, 1 / count), np.full(count, 1 / count), -math.inf
    for _ in range(_MOST_ITERATIONS):
        logs = np.log(weights / np.sqrt(variances))[:, None]
        logs = logs - (scores - means[:, None]) ** 2 / (2 * variances[:, None])
        peak = logs.max(axis=0)
        belonging = np.exp(logs - peak)
        density = belonging.sum(axis=0)
        likelihood = float(shares @ (peak + np.log(density)))
        if likelihood - last < _SETTLED:
            break
        last, belonging = likelihood, belonging * (shares / density)
        weights = belonging.sum(axis=1) + 1e-300
        means = belonging @ scores / weights
        variances = (belonging * (scores - means[:, None]) ** 2).sum(axis=1) / weights
        variances = np.maximum(variances, _NARROWEST**2)
    return last, Mixture(weights / weights.sum(), means, np.sqrt(variances))
