"""A bank of hypotheses that tells a faulty sensor from a real upset.

It is an interacting multiple-model filter (Blom and Bar-Shalom, 1988) over the modes of `faults.py`. Their
combinations are too many to carry, so each sample keeps the likeliest, and always those that are one change
away from the leader. Each hypothesis is an extended Kalman filter in which any reading may be an outlier.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from estimators.diagnosis.faults import BIAS_STEP, NORMAL, Catalogue
from estimators.interface import Array, Estimate, Mask, Sample
from estimators.models.system import System
from estimators.native.buffers import Evaluator
from estimators.native.compiler import Compiler

_BEYOND_THE_NEIGHBOURS = 12  # hypotheses kept besides those next to the leader
_OUTLIER_RATE = 1e-3
_FARTHEST = 1e12  # sigmas; keeps a wild reading from overflowing
_LONGEST_STRETCH = 1e4  # of a bias's step; any longer, and its variance would swamp the digits
_EMPTY_SHARE = 0.05  # of a hold-up's usual doubt is left if the line is empty


@dataclass(frozen=True, slots=True)
class Belief:
    """One row per hypothesis. Nobody changes the arrays afterwards."""

    codes: NDArray[np.int64]
    weights: Array
    means: Array
    covariances: Array

    def doubt_about(self, mean: Array) -> Array:
        """The mean square error of an estimate of the states, over all hypotheses."""
        size = len(mean)
        apart = self.means[:, :size] - mean
        within = (self.weights @ self.covariances.reshape(len(apart), -1)).reshape(self.covariances.shape[1:])
        return np.asarray(within[:size, :size] + (apart.T * self.weights) @ apart)


@dataclass(frozen=True, slots=True)
class Verdict:
    belief: Belief
    story: int
    """The leader's code."""
    before: Estimate
    """The leader's states just before this sample's readings."""
    after: Estimate
    sample: Sample
    """As the leader has it: no readings from biased sensors, and more noise on what has jumped."""


class Bank:
    """Holds no state of its own, so a sample can be taken again once a late reading has joined it."""

    def __init__(self, system: System, compiler: Compiler | None = None) -> None:
        self._system, self._faults = system, Catalogue(system)
        faults, self._states = self._faults, len(system.states)
        self._count = count = 1 + int((faults.before == NORMAL).sum()) + _BEYOND_THE_NEIGHBOURS
        functions = [system.transition, system.observation]
        transition, observation = (compiler and compiler.functions(functions)) or functions
        self._transition, self._observation = (
            Evaluator(transition.map(count)),
            Evaluator(observation.map(count)),
        )

        self._transitions = np.tile(np.eye(faults.size), (count, 1, 1))
        self._rows = np.zeros((len(system.sensors), count, 1, faults.size))
        self._rows[faults.sensors, :, 0, np.arange(self._states, faults.size)] = 1.0
        self._bias_of_change = np.sign(faults.jump_variance[:, self._states :])

    def start(self, prior: Estimate) -> Belief:
        """Any one sensor may be offset from the outset, and the line may be empty."""
        system, faults, states = self._system, self._faults, self._states
        codes, weights = np.zeros(self._count, dtype=np.int64), np.zeros(self._count)
        means, covariances = np.zeros((self._count, faults.size)), np.zeros_like(self._transitions)
        means[:, :states], covariances[:, :states, :states], weights[0] = prior.mean, prior.covariance, 1.0
        starts = [(n, chain.entry, chain.at_the_start) for n, chain in enumerate(faults.chains)]
        for row, (number, entry, change) in enumerate((s for s in starts if s[2]), start=1):
            assert change is not None
            codes[row], weights[row] = change.after * faults.places[number], change.rate
            if entry is not None:
                covariances[row, entry, entry] = change.jump**2
            else:
                empty = np.flatnonzero([state.name in system.model.holdups for state in system.states])
                means[row, empty] = system.lower[empty]
                covariances[row, empty, empty] *= _EMPTY_SHARE**2
        return Belief(codes, weights / weights.sum(), means, covariances)

    @np.errstate(all="ignore")
    def step(self, belief: Belief, sample: Sample) -> Verdict | None:
        """None if the model is not finite under any hypothesis."""
        predicted = self._predict(belief, sample)
        if predicted is None:
            return None
        expected = self._observation(predicted.means[:, : self._states], sample.inputs)[0]
        prior, modes, wander = self._branch(predicted, sample, expected.reshape(self._count, -1))
        if (posterior := self._update(prior, modes, sample)) is None:
            return None
        leader, faults = int(posterior.weights.argmax()), self._faults
        readings = sample.readings.copy()
        readings[faults.sensors[modes[leader, faults.of_biases] != NORMAL]] = np.nan
        variance = sample.process_variance + wander[leader, : self._states]
        told = replace(sample, readings=readings, process_variance=variance)
        before, after = (self._estimate(stage, leader) for stage in (prior, posterior))
        return Verdict(posterior, int(posterior.codes[leader]), before, after, told)

    def _estimate(self, belief: Belief, row: int) -> Estimate:
        covariance = belief.covariances[row, : self._states, : self._states]
        return Estimate(belief.means[row, : self._states].copy(), (covariance + covariance.T) / 2)

    def _predict(self, belief: Belief, sample: Sample) -> Belief | None:
        states, means = self._states, belief.means.copy()
        moved, jacobians = self._transition(means[:, :states], sample.mean_inputs, sample.elapsed)
        means[:, :states] = moved.reshape(-1, states)
        transitions = self._transitions
        transitions[:, :states, :states] = jacobians.reshape(-1, states, states)
        carried = transitions @ belief.covariances @ transitions.transpose(0, 2, 1)
        return self._sound(belief.codes, belief.weights, means, (carried + carried.transpose(0, 2, 1)) / 2)

    def _branch(
        self, belief: Belief, sample: Sample, expected: Array
    ) -> tuple[Belief, NDArray[np.int64], Array]:
        """Let each hypothesis take each change, and merge those that end in the same modes."""
        faults, count, states = self._faults, self._count, self._states
        leader, modes = belief.weights.argmax(), belief.codes[:, None] // faults.places % 3
        # A bias may step by any amount, with a likelihood that falls off as an outlier's does.
        surprise = (sample.readings - expected[leader])[faults.sensors] - belief.means[leader, states:]
        steps = np.fmax(np.abs(surprise) / (BIAS_STEP * sample.sigmas[faults.sensors]), 1.0)
        stretch = np.maximum(self._bias_of_change @ np.minimum(steps, _LONGEST_STRETCH), 1.0)
        possible = (belief.weights @ (modes != NORMAL))[faults.chain] >= faults.needs
        rates = faults.rate / stretch * possible * (sample.elapsed > 0)
        shares = (modes[:, faults.chain] == faults.before) * rates
        staying = np.maximum(1 - shares.sum(axis=1, keepdims=True), 0.1)
        flows = belief.weights[:, None] * np.hstack([shares, staying])

        source, change = np.nonzero(flows)
        flow = flows[source, change]
        reached = belief.codes[source] + np.append(faults.code_step, 0)[change]
        codes, target = np.unique(reached, return_inverse=True)
        weights = np.bincount(target, flow).astype(float)
        ranked = np.argsort(-np.bincount(target, flow + (source == leader)))
        kept = ranked[np.minimum(np.arange(count), len(ranked) - 1)]
        shares = (target == kept[:, None]) * (flow / weights[target])
        from_sources = shares @ (source[:, None] == np.arange(count))
        jumps = np.vstack([faults.jump_variance * stretch[:, None] ** 2, np.zeros(faults.size)])

        apart = belief.means - belief.means[leader]
        squares = belief.covariances + apart[:, :, None] * apart[:, None]
        apart = from_sources @ apart
        covariances = (from_sources @ squares.reshape(count, -1)).reshape(squares.shape)
        covariances -= apart[:, :, None] * apart[:, None]
        modes = codes[kept, None] // faults.places % 3
        wander = faults.wander_variance[np.arange(modes.shape[1]), modes].sum(axis=1) * (sample.elapsed > 0)
        gained = wander + shares @ jumps[change]
        gained[:, :states] += sample.process_variance
        covariances.reshape(count, -1)[:, :: faults.size + 1] += gained

        present = np.ones_like(apart)
        present[:, states:] = modes[:, faults.of_biases] != NORMAL
        covariances *= present[:, :, None] * present[:, None]
        weights = weights[kept] * (np.arange(count) < len(ranked))
        return (
            Belief(codes[kept], weights, (apart + belief.means[leader]) * present, covariances),
            modes,
            wander,
        )

    def _update(self, prior: Belief, modes: NDArray[np.int64], sample: Sample) -> Belief | None:
        count, states, rows = self._count, self._states, self._rows
        expected, jacobians = self._observation(prior.means[:, :states], sample.inputs)
        rows[:, :, 0, :states] = jacobians.reshape(count, -1, states).transpose(1, 0, 2)
        reach = _FARTHEST * sample.sigmas
        residuals = np.clip(sample.readings - expected.reshape(count, -1), -reach, reach)
        residuals[:, self._faults.sensors] -= prior.means[:, states:]

        correction, covariances = np.zeros((count, self._faults.size, 1)), prior.covariances.copy()
        scores = np.log(prior.weights)
        for sensor in np.flatnonzero(np.isfinite(sample.readings)):
            row, noise = rows[sensor], sample.sigmas[sensor] ** 2
            cross = row @ covariances
            variance = np.abs((cross * row).sum(axis=(1, 2))) + noise
            innovation = residuals[:, sensor] - (row @ correction).ravel()
            pull, width = innovation / variance, BIAS_STEP**2 * noise
            normal = np.exp(-0.5 * innovation * pull) / np.sqrt(2 * math.pi * variance)
            either = normal + _OUTLIER_RATE / math.pi * math.sqrt(width) / (width + innovation**2)
            share = normal / either
            scores += np.log(either)
            column = cross.transpose(0, 2, 1)
            correction += column * (share * pull)[:, None, None]
            covariances -= column * (cross * (share * (1 / variance - (1 - share) * pull**2))[:, None, None])
        means = prior.means + correction[..., 0]
        scores -= self._faults.implausibility(modes, means, correction[..., 0])
        scores[np.isnan(scores)] = -np.inf
        return self._sound(prior.codes, np.exp(scores - scores.max()), means, covariances)

    def _sound(
        self, codes: NDArray[np.int64], weights: Array, means: Array, covariances: Array
    ) -> Belief | None:
        """Within the bounds, and without any hypothesis that is no longer finite."""
        if not math.isfinite(means.sum() + covariances.sum() + weights.sum()):
            finite: Mask = np.isfinite(means.sum(axis=1) + covariances.sum(axis=(1, 2)) + weights)
            weights = np.where(finite, weights, 0.0)
            means[~finite], covariances[~finite] = means[weights.argmax()], covariances[weights.argmax()]
        if not weights.any():
            return None
        own = means[:, : self._states]
        np.minimum(np.maximum(own, self._system.lower), self._system.upper, out=own)
        return Belief(codes, weights / weights.sum(), means, covariances)
