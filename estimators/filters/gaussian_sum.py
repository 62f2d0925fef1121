"""Gaussian sum filters: an extended Kalman filter for each way to take one component from each noise."""

import itertools
import math
from typing import Literal, NamedTuple

import numpy as np

from estimators.arguments import require_among
from estimators.filters.recursive import Knowledge, RecursiveFilter
from estimators.interface import Array, Estimate, Sample
from estimators.losses import Loss
from estimators.models.system import System
from estimators.native.buffers import Evaluator
from estimators.noise.regimes import Noise, Regime

MOST_KEPT = 8


class _Combinations(NamedTuple):
    """A row for each; a column for each state, then each sensor. Both are relative to the whole noise's."""

    weights: Array
    offsets: Array
    variances: Array


class GaussianSumFilter(RecursiveFilter):
    """Choose it when a few noises have modes far apart, and the readings can tell which one struck.

    `memory_of` says what is carried to the next sample:

    - `likeliest`: the heaviest filters and one that sums up the rest. Each branches into every combination.
    - `merged`: their mean and covariance. This is the adaptive filter.
    - `separate`: each filter, which keeps its combination for ever. Noise does not, so they can run away.
    """

    def __init__(
        self,
        system: System,
        loss: Loss,
        noise: Noise | None = None,
        *,
        memory_of: Literal["likeliest", "merged", "separate"] = "likeliest",
        memory: int = 10,
    ) -> None:
        super().__init__(system, loss, noise, memory)
        require_among("memory_of", memory_of, ("likeliest", "merged", "separate"))
        self._separate = memory_of == "separate"
        self._combinations = {regime: _combinations(regime) for regime in self._noise.regimes}
        most = max(regime.combinations for regime in self._noise.regimes)
        self._count = {"likeliest": min(most, MOST_KEPT), "merged": 1, "separate": most}[memory_of]
        self._transition = Evaluator(system.transition.map(self._count))
        self._observation = Evaluator(system.observation.map(self._count))
        self.reset(system.usual_estimate)

    def _start(self, estimate: Estimate) -> Knowledge:
        return self._filled(np.ones(1), estimate.mean[None], estimate.covariance[None], estimate, -1)

    def _after(self, known: Knowledge, sample: Sample) -> tuple[Knowledge, Estimate] | None:
        system, size = self._system, len(self._system.states)
        if self._separate and known["regime"][0] != sample.regime:
            known = self._start(_merged(known["weights"], known["means"], known["covariances"]))
        means, jacobians = self._transition(known["means"], sample.mean_inputs, sample.elapsed)
        means, jacobians = sample.drifted(means.reshape(-1, size)), jacobians.reshape(-1, size, size)
        covariances = jacobians @ known["covariances"] @ jacobians.mT + np.diag(sample.process_variance)
        inside = np.clip(means, system.lower, system.upper)
        expected, rows = self._observation(inside, sample.inputs)
        expected, rows = expected.reshape(self._count, -1), rows.reshape(self._count, -1, size)

        ways = self._combinations[self._noise.of(sample)]
        if self._separate:
            parent = way = np.arange(len(ways.weights))
            weights = ways.weights
        else:
            alive = np.flatnonzero(known["weights"])
            parent, way = np.repeat(alive, len(ways.weights)), np.tile(range(len(ways.weights)), len(alive))
            weights = known["weights"][parent] * ways.weights[way]
        changes, covariances = (means - inside)[parent], covariances[parent]
        if sample.elapsed:
            changes += ways.offsets[way, :size]
            covariances[:, range(size), range(size)] += ways.variances[way, :size]
        finite = np.isfinite(changes.sum(axis=1) + covariances.sum(axis=(1, 2)))
        finite &= np.isfinite(rows.sum(axis=(1, 2)) + expected.sum(axis=1))[parent]
        if not finite.all():
            return None

        for sensor in np.flatnonzero(np.isfinite(sample.readings)):
            row = rows[parent, sensor]
            innovations = sample.readings[sensor] - expected[parent, sensor] - (row * changes).sum(axis=1)
            innovations -= ways.offsets[way, size + sensor]
            noises = np.maximum(sample.sigmas[sensor] ** 2 + ways.variances[way, size + sensor], 0.0)
            weights = self._absorbed(weights, changes, covariances, row, innovations, noises)
        means = inside[parent] + changes
        estimate = _merged(weights, means, covariances)
        if not self._separate and len(weights) > self._count:
            kept, rest = np.split(np.argsort(-weights, kind="stable"), [self._count - 1])
            others = _merged(weights[rest] + 1e-300, means[rest], covariances[rest])
            weights = np.r_[weights[kept], weights[rest].sum()]
            means = np.vstack([means[kept], others.mean])
            covariances = np.concatenate([covariances[kept], others.covariance[None]])
        for index in np.flatnonzero(((means < system.lower) | (means > system.upper)).any(axis=1)):
            means[index] = self._limits.projected(means[index], covariances[index], sample.inputs)
        return self._filled(weights, means, covariances, estimate, sample.regime), estimate

    def _absorbed(
        self,
        weights: Array,
        changes: Array,
        covariances: Array,
        row: Array,
        innovations: Array,
        noises: Array,
    ) -> Array:
        """Take one reading into every filter, in place. Returns their new weights."""
        cross = (covariances @ row[:, :, None])[:, :, 0]
        spreads = np.maximum((row * cross).sum(axis=1), 0.0)
        variances, overall = spreads + noises, float(weights @ innovations)
        if not abs(overall) < 1e100:
            return weights
        if (doubt := self._doubt(overall, weights @ (variances + (innovations - overall) ** 2))) is None:
            return weights
        variances += doubt
        gains = cross / variances[:, None]
        changes += gains * innovations[:, None]
        covariances -= gains[:, :, None] * cross[:, None]
        # Joseph's form, for the digits that a precise reading cancels.
        lost = (covariances @ row[:, :, None])[:, :, 0] - gains * (noises + doubt)[:, None]
        covariances -= lost[:, :, None] * gains[:, None]
        scores = np.log(weights) - (innovations**2 / variances + np.log(variances)) / 2
        weights = np.exp(scores - scores.max())
        return np.asarray(weights / weights.sum())

    def _filled(
        self, weights: Array, means: Array, covariances: Array, spare: Estimate, tag: int
    ) -> Knowledge:
        """With as many rows as the model is evaluated for. Those that are added have no weight."""
        missing, system = self._count - len(weights), self._system
        inside = np.clip(spare.mean, system.lower, system.upper)
        return {
            "weights": np.concatenate([weights, np.zeros(missing)]),
            "means": np.concatenate([means, np.tile(inside, (missing, 1))]),
            "covariances": np.concatenate([covariances, np.tile(spare.covariance, (missing, 1, 1))]),
            "regime": np.array([float(tag)]),
        }


def _merged(weights: Array, means: Array, covariances: Array) -> Estimate:
    shares = weights / weights.sum()
    apart = means - means[shares.argmax()]
    shift = shares @ apart
    apart = apart - shift
    within = (shares @ covariances.reshape(len(shares), -1)).reshape(covariances.shape[1:])
    return Estimate(means[shares.argmax()] + shift, within + (apart.T * shares) @ apart)


def _combinations(regime: Regime) -> _Combinations:
    size = len(regime.variance)
    noises = regime.disturbances | {size + sensor: found for sensor, found in regime.errors.items()}
    picks = list(itertools.product(*(range(found.components) for found in noises.values())))
    weights = np.ones(len(picks))
    offsets, variances = np.zeros((2, len(picks), size + len(regime.sigmas)))
    for (column, found), pick in zip(noises.items(), np.array(picks).T, strict=True):
        weights *= found.mixture.weights[pick]
        offsets[:, column] = found.mixture.means[pick] - found.mean
        variances[:, column] = found.mixture.sigmas[pick] ** 2 - found.sigma**2
    return _Combinations(weights / math.fsum(weights), offsets, variances)
