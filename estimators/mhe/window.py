"""The data of one MHE problem, and the current guess at its solution.

    minimise   ½ |x[0] - m|²/P  +  ½ Σ |x[k] - F(x[k-1])|²/Q[k]  +  Σ loss((y[k] - h(x[k])) / sigma[k])
    subject to lower <= x[k] <= upper

P and Q may be singular, so they are never inverted. The solver works with adjoints a[k] instead, for which
x[0] = m + P a[0] and x[k] = F(x[k-1]) + Q[k] a[k]. F includes the mean of the process noise.

The window always has its full length. Until enough samples have come, the oldest stages are padding: no
time passes in them, and they have no noise and no readings.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.interface import Array, Estimate, Sample
from estimators.kalman import square_root
from estimators.models.system import System


class Window:
    """One row per stage, oldest first. The arrays are bound to compiled code: change them only in place."""

    def __init__(self, system: System, horizon: int, *, described: bool = False) -> None:
        """Unless the noise is `described`, its mean is zero and it has one regime, which saves time."""
        self._described = described
        stages, size = horizon + 1, len(system.states)
        self.states = np.zeros((stages, size))
        self.adjoints = np.zeros((stages, size))
        self.elapsed = np.zeros(stages)
        self.mean_inputs = np.tile(system.usual_inputs, (stages, 1))
        self.process_variance = np.zeros((stages, size))
        self.process_mean = np.zeros((stages, size))
        self.regimes = np.zeros(stages)
        self.inputs = self.mean_inputs.copy()
        self.readings = np.zeros((stages, len(system.sensors)))
        self.precision = np.zeros_like(self.readings)
        """1/sigma, and zero for an absent reading."""
        self.arrival_mean = np.zeros(size)
        self.arrival_covariance = np.zeros((size, size))
        self.filled = np.zeros(1)
        """How many samples have come since `fill`."""
        self._staged = (
            self.states,
            self.adjoints,
            self.elapsed,
            self.mean_inputs,
            self.process_variance,
            self.inputs,
            self.readings,
            self.precision,
            *((self.process_mean, self.regimes) if described else ()),
        )

    @property
    def described(self) -> bool:
        return self._described

    def fill(self, estimate: Estimate, sample: Sample) -> None:
        """Make every stage padding at `estimate`, with inputs at which the model is known to be defined."""
        for array in (*self._staged, self.filled):
            array.fill(0.0)
        self.states[:] = estimate.mean
        self.inputs[:] = self.mean_inputs[:] = sample.inputs

    def push(self, sample: Sample, arrival: Estimate) -> None:
        """Drop the oldest stage, which `arrival` now sums up, and add `sample` at the last state."""
        for array in self._staged:
            array[:-1] = array[1:]
        self.arrival_mean[:], self.arrival_covariance[:] = arrival.mean, arrival.covariance
        self.adjoints[-1] = 0.0
        self.elapsed[-1], self.mean_inputs[-1] = sample.elapsed, sample.mean_inputs
        self.inputs[-1] = sample.inputs
        self.filled += 1
        if self._described:
            self.process_mean[-1] = 0.0 if sample.process_mean is None else sample.process_mean
            self.regimes[-1] = sample.regime
        self._set_noise_and_readings(-1, sample)

    def amend(self, samples: Sequence[Sample]) -> bool:
        """Revise the newest stages, unless one of them is padding or is about to be dropped."""
        if len(samples) > min(self.filled[0], len(self.states) - 1):
            return False
        for stage, sample in enumerate(samples, start=-len(samples)):
            self._set_noise_and_readings(stage, sample)
        return True

    def _set_noise_and_readings(self, stage: int, sample: Sample) -> None:
        present = np.isfinite(sample.readings)
        self.process_variance[stage] = sample.process_variance
        self.readings[stage] = np.where(present, sample.readings, 0.0)
        self.precision[stage] = present / sample.sigmas

    def disturbances(self) -> Array:
        """How far each stage lies from its prediction, according to the adjoints."""
        disturbances = self.process_variance * self.adjoints
        disturbances[0] = self.arrival_covariance @ self.adjoints[0]
        return disturbances

    def unit_disturbances(self, root: Array) -> Array:
        """The same in standard deviations, given a root of the arrival covariance."""
        disturbances = np.sqrt(self.process_variance) * self.adjoints
        disturbances[0] = self.adjoints[0] @ root
        return np.asarray(disturbances)

    def programme_data(self) -> list[Array]:
        """For a back end whose unknowns are disturbances of unit variance."""
        return [
            self.arrival_mean,
            square_root(self.arrival_covariance),
            self.elapsed,
            self.mean_inputs,
            np.sqrt(self.process_variance),
            self.inputs,
            self.readings,
            self.precision,
            self.process_mean,
        ]

    def save(self) -> dict[str, Array]:
        return {name: array.copy() for name, array in self._named().items()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        for name, array in self._named().items():
            array[:] = saved[name]

    def _named(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if not name.startswith("_")}
