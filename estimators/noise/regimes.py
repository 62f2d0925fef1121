"""All of a site's noise: the usual regime, and those that a schedule or an input switches to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.interface import Array, Sample
from estimators.noise.distribution import UNBOUNDED, Distribution


@dataclass(frozen=True)
class Switch:
    """On while both its schedule and its input say so. Times are in seconds."""

    at: float = 0.0
    lasts: float = math.inf
    every: float = math.inf
    input: int | None = None
    between: tuple[float, float] = UNBOUNDED

    def is_on(self, time: float, inputs: Array) -> bool:
        since = time - self.at + 1e-6  # a multiple of the period may fall short by rounding
        if since < 0 or since % self.every >= self.lasts:
            return False
        return self.input is None or bool(self.between[0] <= inputs[self.input] <= self.between[1])


class Regime:
    """`disturbances` add to states once a period, and `errors` to readings; both go by position.

    Whatever has none is a zero-mean Gaussian, with its entry of `variance` or `sigmas`.
    """

    def __init__(
        self,
        variance: Array,
        sigmas: Array,
        disturbances: Mapping[int, Distribution],
        errors: Mapping[int, Distribution],
        switch: Switch | None = None,
    ) -> None:
        self.disturbances, self.errors, self.switch = dict(disturbances), dict(errors), switch
        self.process_mean, self.variance = np.zeros_like(variance), variance.copy()
        self.reading_means, self.sigmas = np.zeros_like(sigmas), sigmas.copy()
        for state, found in disturbances.items():
            self.process_mean[state], self.variance[state] = found.mean, found.sigma**2
        for sensor, found in errors.items():
            self.reading_means[sensor], self.sigmas[sensor] = found.mean, found.sigma
        self._all = [*disturbances.values(), *errors.values()]
        self.heavy_tailed = any(found.heavy_tailed for found in self._all)

    @property
    def combinations(self) -> int:
        """The ways to take one component from each noise."""
        return math.prod(found.components for found in self._all)


class Noise:
    def __init__(self, regimes: Sequence[Regime]) -> None:
        self.regimes = tuple(regimes)
        """The usual one first."""
        disturbances = [found for regime in regimes for found in regime.disturbances.values()]
        self.drifting = any(found.mean for found in disturbances)
        self.bounded = any(found.bounds != UNBOUNDED for found in disturbances)

    @staticmethod
    def gaussian(variance: Array, sigmas: Array) -> "Noise":
        return Noise([Regime(variance, sigmas, {}, {})])

    def in_force(self, time: float, inputs: Array) -> int:
        """The first regime whose switch is on, or else the usual one."""
        return next((n for n, r in enumerate(self.regimes) if r.switch and r.switch.is_on(time, inputs)), 0)

    def of(self, sample: Sample) -> Regime:
        """A sample that was stored under another site file may name a regime that is gone."""
        return self.regimes[sample.regime if sample.regime < len(self.regimes) else 0]

    def applied(self, plain: Sample, number: int) -> Sample:
        """An undisturbed sample of raw readings, as it is under this regime."""
        regime, moved = self.regimes[number], plain.elapsed > 0
        return replace(
            plain,
            process_variance=regime.variance * moved,
            process_mean=regime.process_mean if moved and self.drifting else None,
            readings=plain.readings - regime.reading_means,
            sigmas=regime.sigmas,
            regime=number,
        )
