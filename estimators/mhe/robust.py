"""RMHE: the MHE also chooses, for each noise, the weights of a mixture that stands for it over the window.

The mixture has a core, which is the noise as stated, and perimeter components of the same width that lie
some standard deviations aside. With their weights a and offsets c, in units of the stated sigma,

    mean = Σ a c        variance = 1 + Σ a c² - mean²
    cost = Σ over the window of  (residual - mean)² / variance  +  log variance

As printed the cost lacks the logarithm, so a wider mixture is always cheaper. Weights and states are improved
in turn, between the iterations of one Gauss-Newton solve, and the weights come from a fine grid.

Two safeguards come with the logarithm. The window may be split, at a price, into an older and a newer part
with a mixture each, or a mended sensor would be distrusted until its last bad reading had left. And the
states are fitted with mean² added to the variance: the mean came from these same residuals, so if it were
taken as known, a wrong state and a wrong offset would confirm each other, and with a small sigma.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import casadi as ca
import numpy as np

from estimators.interface import Array, Estimate, Failure, Sample
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.mhe.gauss_newton import Solution
from estimators.models.system import System
from estimators.native.buffers import BoundCall

_LEVELS, _DIVISIONS = 24, 8  # of the perimeter's weight, and of how its components share it
_WORTH_A_CHANGE = 0.05  # of a noise's cost, or else one unit of it
_PRICE_OF_A_SPLIT = 4.0  # any cheaper, and healthy sensors are doubted by chance
_MOST_SPLITS = 24  # are tried; in a long window they thin out towards its old end
_MOST_REVISIONS = 2  # a sample; the next goes on from them
_WILD_BEYOND = 6.0  # times the furthest component; such a reading is left to the loss


class RobustMovingHorizonEstimator(MovingHorizonEstimator):
    """Choose it when the sensors, or else the process, may turn noisy or offset for a while, unannounced."""

    def __init__(
        self,
        system: System,
        loss: Loss,
        horizon: int,
        *,
        adapt: Literal["sensors", "process"] = "sensors",
        perimeter: Sequence[float] = (-6.0, 6.0),
        as_printed: bool = False,
        **options: Any,
    ) -> None:
        self._of_sensors = adapt == "sensors"
        count = len(system.sensors if self._of_sensors else system.states)
        self._candidates, offsets = _candidates(len(perimeter)), np.array([0.0, *perimeter])
        self._means = means = self._candidates @ offsets
        variances = 1 + self._candidates @ offsets**2 - means**2
        doubt, penalty = (0.0, 0.0) if as_printed else (means, np.log(variances))
        self._widths = np.sqrt(variances + doubt**2)
        self._prices = np.array([1 / variances, -2 * means / variances, means**2 / variances + penalty])
        self._stages = slice(0 if self._of_sensors else 1, None)  # the oldest has no disturbance of its own
        shape = (horizon + 1 - self._stages.start, count)
        self._chosen, self._mean, self._width = (
            np.zeros(shape, dtype=np.intp),
            np.zeros(shape),
            np.ones(shape),
        )
        newer = np.geomspace(shape[0], 1, 1 if as_printed else _MOST_SPLITS).round().astype(np.intp)
        self._splits = np.unique(shape[0] - newer)
        self._split_prices = _PRICE_OF_A_SPLIT * (self._splits[:, None] > 0)
        self._revisions = 0
        super().__init__(system, loss, horizon, drifting=not self._of_sensors, **options)

        window, self._terms = self.window, np.zeros((*shape, 3))
        if self._of_sensors:
            data = [self._linear.residuals, window.precision]
        else:
            data = [window.adjoints[1:], window.process_variance[1:]]
        reach = _WILD_BEYOND * np.abs(offsets).max() + 6.0 if loss.redescending else np.inf
        terms = _terms(reach, of_sensors=self._of_sensors).map(self._mean.size)
        self._find_terms = BoundCall(terms, [*data, self._mean, self._width], [self._terms])
        self._fast.revise = self._revise
        if options.get("backend", "fast") != "fast":
            self._general, self._solve = self._solve, self._weights_first

    def reset(self, estimate: Estimate) -> None:
        super().reset(estimate)
        self._choose(np.zeros_like(self._chosen))

    def amend(self, samples: Sequence[Sample]) -> bool:
        if len(samples) > len(self._chosen):
            return False
        return super().amend([self._recast(s, stage) for stage, s in enumerate(samples, start=-len(samples))])

    def save(self) -> dict[str, Array]:
        return super().save() | {"chosen": self._chosen.astype(float)}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._choose(saved["chosen"].astype(np.intp))

    def step(self, sample: Sample) -> Estimate | Failure:
        self._revisions = _MOST_REVISIONS
        if not self._on_core:
            self._choose(np.concatenate([self._chosen[1:], self._chosen[-1:]]))
        found = super().step(self._recast(sample, -1))
        if isinstance(found, Failure):
            return found
        return Estimate(found.mean, found.covariance, self._weights, found.lagged)

    def _solve_again(self) -> Solution | Failure:
        self._revisions = 0  # or the two costs could not be compared
        return super()._solve_again()

    def _weights_first(self) -> Solution | Failure:
        self._fast.solve()
        return self._general()

    def _choose(self, chosen: Any) -> None:
        self._chosen, self._weights, self._on_core = chosen, self._candidates[chosen[-1]], not chosen.any()
        self._mean[:], self._width[:] = self._means[chosen], self._widths[chosen]

    def _recast(self, s: Sample, stage: int) -> Sample:
        """With that stage's mixtures in place of the stated noise."""
        if self._on_core:
            return s
        mean, width = self._mean[stage], self._width[stage]
        if self._of_sensors:
            readings, sigmas = s.readings - mean * s.sigmas, s.sigmas * width
            return Sample(
                s.elapsed,
                s.mean_inputs,
                s.process_variance,
                s.inputs,
                readings,
                sigmas,
                s.process_mean,
                s.regime,
                s.excited,
            )
        drift = s.drifted(mean * np.sqrt(s.process_variance))
        return replace(s, process_mean=drift, process_variance=s.process_variance * width**2)

    def _better_mixtures(self) -> Any:
        """For each stage and noise; or None if no noise would gain enough."""
        self._find_terms()
        terms, chosen = self._terms, self._chosen
        sums = terms.cumsum(axis=0)
        older = (sums - terms)[self._splits]
        parts = np.array([older, sums[-1] - older]).reshape(-1, 3).dot(self._prices)
        parts = parts.reshape(2, *older.shape[:2], -1)
        costs = parts.min(axis=3).sum(axis=0) + self._split_prices
        present = np.einsum("snt,tsn->n", terms, self._prices[:, chosen])
        present += _PRICE_OF_A_SPLIT * (chosen[1:] != chosen[:-1]).sum(axis=0)
        gaining = np.flatnonzero(present - costs.min(axis=0) > np.minimum(_WORTH_A_CHANGE * present, 1.0))
        if not len(gaining):
            return None
        best = chosen.copy()
        for noise in gaining:
            split = self._splits[cheapest := costs[:, noise].argmin()]
            best[:split, noise], best[split:, noise] = parts[:, cheapest, noise].argmin(axis=1)
        return best

    def _revise(self) -> bool:
        """Take the best weights for the present states. True if that has changed the window."""
        if not self._revisions or (best := self._better_mixtures()) is None:
            self._revisions = 0  # the iterations that remain hardly move the states
            return False
        window, shift = self.window, (self._means[best] - self._mean) / self._width
        widening = self._widths[best] / self._width
        if self._of_sensors:
            window.readings -= np.where(window.precision, shift / window.precision, 0.0)
            window.precision /= widening
            self._linear.reweigh()
        else:
            deviation = np.sqrt(window.process_variance[1:])
            window.process_mean[1:] += shift * deviation
            self._linear.gaps[1:] += shift * deviation
            window.adjoints[1:] -= np.where(deviation, shift / deviation, 0.0)
            window.adjoints[1:] /= widening**2
            window.process_variance[1:] *= widening**2
        self._revisions -= 1
        self._choose(best)
        return True


def _candidates(components: int) -> Array:
    """A row of weights for each, with the core's first. The first row is the core alone."""
    levels = (
        np.sin(np.linspace(0, np.pi / 2, _LEVELS + 1)[1:]) ** 2
    )  # the variance changes fastest at the ends
    splits = [s for s in itertools.product(range(_DIVISIONS + 1), repeat=components) if sum(s) == _DIVISIONS]
    rows = [
        [1 - level, *(level * part / _DIVISIONS for part in split)] for level in levels for split in splits
    ]
    return np.array([[1.0, *[0.0] * components], *rows])


def _terms(reach: float, *, of_sensors: bool) -> ca.Function:
    """One value of a noise, in units of its stated sigma: its square, itself, and whether it counts."""
    value, scale, mean, width = (ca.SX.sym(name) for name in ("value", "scale", "mean", "width"))
    stated = (value if of_sensors else value * ca.sqrt(scale)) * width + mean
    used = (scale > 0) * (ca.fabs(stated) < min(reach, 1e100))
    return ca.Function("terms", [value, scale, mean, width], [used * ca.vertcat(stated**2, stated, 1)])
