"""The distribution of one noise, however it was described."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimators.interface import Array
from estimators.noise.mixture import Mixture, fit, moments

UNBOUNDED = (-math.inf, math.inf)
SURPRISING = 3.0  # standard deviations

_SCORES = np.linspace(-6.0, 6.0, 4801)
_SHARES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_CREDIBLE = np.abs(_SCORES) <= 5.0
_FITTED_EVERY = 16
_LEAST_MASS = 1e-4

_Curve = Callable[[Array], Array]


class NoiseError(ValueError):
    """A description that makes no distribution. The text says what to change."""


@dataclass(frozen=True, eq=False)
class Distribution:
    mean: float
    sigma: float
    bounds: tuple[float, float]
    quantiles: Array
    """The value that is as rare as each of `_SCORES` is for a standard Gaussian."""
    components: int
    given: Mixture | None = None

    @functools.cached_property
    def mixture(self) -> Mixture:
        """With the same mean and sigma."""
        if self.given is not None:
            return self.given
        shares = _SHARES[::_FITTED_EVERY]
        fitted = fit(self.quantiles[::_FITTED_EVERY], shares / shares.sum(), self.components)
        return fitted.with_moments(self.mean, self.sigma)

    @property
    def heavy_tailed(self) -> bool:
        beyond = np.abs(self.quantiles - self.mean) / self.sigma - np.maximum(np.abs(_SCORES), SURPRISING)
        return bool(beyond[_CREDIBLE].max() > 0.1)

    def at(self, scores: Array | float) -> Array:
        """Turns standard Gaussian draws into its own."""
        return np.asarray(np.interp(scores, _SCORES, self.quantiles))

    def stretch(self, deviation: float) -> float:
        """How much wider than `sigma` a Gaussian must be to find this distance from the mean no rarer.

        It is 1 for a distance that is far beyond this noise too.
        """
        reach = self.quantiles[_CREDIBLE] - self.mean
        if not 2 * reach[0] <= deviation <= 2 * reach[-1]:
            return 1.0
        deviation = min(max(deviation, reach[0]), reach[-1])
        score = float(np.interp(deviation, reach, _SCORES[_CREDIBLE]))
        return max(abs(deviation) / (self.sigma * max(abs(score), 1.0)), 1.0)

    def scaled(self, gain: float) -> "Distribution":
        """In another unit."""
        given = self.given and Mixture(self.given.weights, gain * self.given.means, gain * self.given.sigmas)
        bounds = (gain * self.bounds[0], gain * self.bounds[1])
        return Distribution(
            gain * self.mean, gain * self.sigma, bounds, gain * self.quantiles, self.components, given
        )


def from_mixture(
    mixture: Mixture, bounds: tuple[float, float] = UNBOUNDED, components: int = 3
) -> Distribution:
    """Within `bounds` it is a mixture no longer, and one with `components` is fitted to it."""
    mean, sigma = mixture.moments
    if bounds == UNBOUNDED and len(mixture.weights) == 1:
        return Distribution(mean, sigma, bounds, mean + sigma * _SCORES, 1, mixture)
    from scipy.special import ndtr

    def cumulative(values: Array) -> Array:
        return np.asarray(ndtr((values[:, None] - mixture.means) / mixture.sigmas) @ mixture.weights)

    grid = np.unique(mixture.means[:, None] + mixture.sigmas[:, None] * np.linspace(-8, 8, 3201))
    found = _within(bounds, cumulative, lambda shares: np.interp(shares, cumulative(grid), grid), components)
    if bounds != UNBOUNDED:
        return found
    return replace(found, mean=mean, sigma=sigma, components=len(mixture.weights), given=mixture)


def from_name(
    name: str,
    mean: float,
    sigma: float,
    shape: float | None = None,
    bounds: tuple[float, float] = UNBOUNDED,
    components: int = 3,
) -> Distribution:
    """It has this `mean` and `sigma` before `bounds` cut it off."""
    if name == "normal":
        return from_mixture(Mixture.single(mean, sigma), bounds, components)
    from scipy import stats

    families: dict[str, Callable[[], Any]] = {
        "uniform": stats.uniform,
        "triangular": lambda: stats.triang(0.5),
        "laplace": stats.laplace,
        "exponential": stats.expon,
        "gamma": lambda: stats.gamma(shape),
        "lognormal": lambda: stats.lognorm(shape),
        "student_t": lambda: stats.t(shape),
    }
    family = families[name]()
    gain = sigma / family.std()
    offset = mean - gain * family.mean()
    found = _within(
        bounds, lambda x: family.cdf((x - offset) / gain), lambda p: offset + gain * family.ppf(p), components
    )
    return found if bounds != UNBOUNDED else replace(found, mean=mean, sigma=sigma)


def from_samples(
    samples: Array, bounds: tuple[float, float] = UNBOUNDED, components: int = 3
) -> Distribution:
    """The mixture that fits those within `bounds`."""
    values, counts = np.unique(samples[(samples >= bounds[0]) & (samples <= bounds[1])], return_counts=True)
    if counts.sum() < 10 * components:
        raise NoiseError(
            f"has {counts.sum()} usable samples; record {10 * components} or more, or lower `components`"
        )
    if len(values) < 2 or not moments(values, counts / counts.sum())[1] > 0:
        raise NoiseError("has samples that are all the same; record the noise, or give a `mean` instead")
    mixture = fit(values, counts / counts.sum(), components)
    mean, sigma = mixture.moments
    return Distribution(mean, sigma, bounds, from_mixture(mixture, bounds).quantiles, components, mixture)


def _within(bounds: tuple[float, float], cumulative: _Curve, inverse: _Curve, count: int) -> Distribution:
    from scipy.special import ndtr

    below, above = cumulative(np.array(bounds))
    if not above - below > _LEAST_MASS:
        raise NoiseError("has next to nothing within its `bounds`; widen them, or move its `mean`")
    quantiles = np.clip(inverse(below + (above - below) * ndtr(_SCORES)), *bounds)
    mean, sigma = moments(quantiles, _SHARES)
    if not (math.isfinite(mean + sigma) and sigma > 1e-12 * abs(mean)):
        raise NoiseError("has no usable width; check `sigma`, `shape` and `bounds`")
    return Distribution(mean, sigma, bounds, quantiles, count)
