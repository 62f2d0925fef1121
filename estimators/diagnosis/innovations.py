"""How far readings lie from what was expected before they came."""

from typing import NamedTuple

import numpy as np

from estimators.interface import Array, Estimate, Sample
from estimators.models.system import System
from estimators.native.buffers import Evaluator


class Innovations(NamedTuple):
    values: Array
    """NaN where the reading is absent."""
    spreads: Array
    """The variances of the expectations."""
    rows: Array
    """[sensor, state]: the slopes of the expectations."""

    def scores(self, sigmas: Array) -> Array:
        return self.values / np.sqrt(np.abs(self.spreads) + sigmas**2)


class Expectation:
    def __init__(self, system: System) -> None:
        self._size = len(system.states)
        self._transition, self._observation = Evaluator(system.transition), Evaluator(system.observation)

    @np.errstate(all="ignore")
    def ahead(self, before: Estimate, sample: Sample) -> Innovations:
        """From the estimate of the sample before."""
        predicted, step = self._transition(before.mean, sample.mean_inputs, sample.elapsed)
        expected, rows = self._observation(sample.drifted(predicted), sample.inputs)
        rows = rows.reshape(-1, self._size).copy()
        carried = rows @ step.reshape(self._size, self._size)
        spreads = ((carried @ before.covariance) * carried).sum(axis=1) + rows**2 @ sample.process_variance
        return Innovations(sample.readings - expected, spreads, rows)

    @np.errstate(all="ignore")
    def at(self, estimate: Estimate, inputs: Array, readings: Array) -> Innovations:
        """From an estimate of their own time that was made without them."""
        expected, rows = self._observation(estimate.mean, inputs)
        rows = rows.reshape(-1, self._size).copy()
        return Innovations(readings - expected, ((rows @ estimate.covariance) * rows).sum(axis=1), rows)
