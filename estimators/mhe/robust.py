"""RMHE: the MHE also chooses, for each noise, the weights of a mixture that stands for it over the window.

The mixture has a core, which is the noise as stated, and perimeter components of the same width that lie
some standard deviations aside. With their weights a and offsets c, in units of the stated sigma,

    mean = Σ a c        variance = 1 + Σ a c² - mean²
    cost = Σ over the window of  (residual - mean)² / variance  +  log variance

As printed the cost lacks the logarithm, so a wider mixture is always cheaper. Weights and states are improved
in turn, between the iterations of one Gauss-Newton solve, and the weights come from a fine grid.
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
_WORTH_A_CHANGE = 0.05  # of a noise's cost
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
        self._widths, penalty = np.sqrt(variances), 0.0 if as_printed else np.log(variances)
        self._prices = np.array([1 / variances, -2 * means / variances, means**2 / variances + penalty])
        self._chosen, self._mean, self._width = (
            np.zeros(count, dtype=np.intp),
            np.zeros(count),
            np.ones(count),
        )
        self._revisions = 0
        super().__init__(system, loss, horizon, drifting=not self._of_sensors, **options)

        window, self._sums = self.window, np.zeros((count, 3))
        if self._of_sensors:
            data = [self._linear.residuals, window.precision]
        else:
            data = [window.adjoints[1:], window.process_variance[1:]]
        reach = _WILD_BEYOND * np.abs(offsets).max() + 6.0 if loss.redescending else np.inf
        sums = _sums(*data[0].shape, reach, of_sensors=self._of_sensors)
        self._add_up = BoundCall(sums, [*data, self._mean, self._width], [self._sums])
        self._fast.revise = self._revise
        if options.get("backend", "fast") != "fast":
            self._general, self._solve = self._solve, self._weights_first

    def reset(self, estimate: Estimate) -> None:
        super().reset(estimate)
        self._choose(np.zeros_like(self._chosen))

    def amend(self, samples: Sequence[Sample]) -> bool:
        return super().amend([self._recast(sample) for sample in samples])

    def save(self) -> dict[str, Array]:
        return super().save() | {"chosen": self._chosen.astype(float)}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._choose(saved["chosen"].astype(np.intp))

    def step(self, sample: Sample) -> Estimate | Failure:
        self._revisions = _MOST_REVISIONS
        found = super().step(self._recast(sample))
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
        self._chosen, self._weights, self._on_core = chosen, self._candidates[chosen], not chosen.any()
        self._mean[:], self._width[:] = self._means[chosen], self._widths[chosen]

    def _recast(self, s: Sample) -> Sample:
        """With the present mixtures in place of the stated noise."""
        if self._on_core:
            return s
        if self._of_sensors:
            readings, sigmas = s.readings - self._mean * s.sigmas, s.sigmas * self._width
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
        mean = s.drifted(self._mean * np.sqrt(s.process_variance))
        return replace(s, process_mean=mean, process_variance=s.process_variance * self._width**2)

    def _revise(self) -> bool:
        """Take the best weights for the present states. True if that has changed the window."""
        if not self._revisions:
            return False
        self._add_up()
        costs = self._sums.dot(self._prices)
        best = costs.argmin(axis=1)
        changed = False
        for noise, (old, new) in enumerate(zip(self._chosen.tolist(), best.tolist(), strict=True)):
            if new != old and costs[noise, new] <= (1 - _WORTH_A_CHANGE) * costs[noise, old]:
                changed = True
            else:
                best[noise] = old
        if not changed:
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


def _sums(stages: int, count: int, reach: float, *, of_sensors: bool) -> ca.Function:
    """For each noise: the sum of its squares, its sum and its count, in units of the stated sigma."""
    values, scales = ca.SX.sym("values", count, stages), ca.SX.sym("scales", count, stages)
    mean, width = ca.SX.sym("mean", count), ca.SX.sym("width", count)
    scores = values if of_sensors else values * ca.sqrt(scales)
    stated = scores * ca.repmat(width, 1, stages) + ca.repmat(mean, 1, stages)
    used = (scales > 0) * (ca.fabs(stated) < min(reach, 1e100))
    sums = ca.horzcat(ca.sum2(used * stated**2), ca.sum2(used * stated), ca.sum2(used))
    return ca.Function("sums", [values, scales, mean, width], [ca.densify(sums.T)])
