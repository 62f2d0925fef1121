"""The frame of a filter that knows more than a mean and a covariance, and so cannot go back to an anchor."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from estimators.arguments import require_whole
from estimators.filters.ekf import weight_of
from estimators.filters.limits import UNMET, Limits
from estimators.interface import NOT_FINITE, Array, Estimate, Failure, Sample
from estimators.losses import Loss
from estimators.models.system import System
from estimators.noise.regimes import Noise

Knowledge: TypeAlias = dict[str, Array]
"""Nobody changes its arrays afterwards."""

_IGNORED_BELOW = 1e-12  # weight


class RecursiveFilter(ABC):
    """It keeps what it knew before each of its last `memory` samples, to take them again."""

    def __init__(self, system: System, loss: Loss, noise: Noise | None, memory: int) -> None:
        self._system, self._limits, self._weight = system, Limits(system), weight_of(loss)
        self._noise = noise or Noise.gaussian(system.noise_variance, system.sigmas)
        require_whole("memory", memory, 0)
        self._began_from = system.usual_estimate
        self._known: deque[Knowledge] = deque(maxlen=memory + 1)

    @abstractmethod
    def _start(self, estimate: Estimate) -> Knowledge: ...

    @abstractmethod
    def _after(self, known: Knowledge, sample: Sample) -> tuple[Knowledge, Estimate] | None:
        """None if the model is not finite."""

    def reset(self, estimate: Estimate) -> None:
        self._began_from = estimate
        self._known.clear()
        self._known.append(self._start(estimate))

    def amend(self, samples: Sequence[Sample]) -> bool:
        if len(samples) >= len(self._known):
            return False
        kept = self._known.copy()
        for _ in samples:
            self._known.pop()
        if all(isinstance(self.step(sample), Estimate) for sample in samples):
            return True
        self._known = kept
        return False

    def save(self) -> dict[str, Array]:
        return {name: np.stack([known[name] for known in self._known]) for name in self._known[-1]}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._known.clear()
        for arrays in zip(*saved.values(), strict=True):
            self._known.append({name: array.copy() for name, array in zip(saved, arrays, strict=True)})

    @np.errstate(all="ignore")
    def step(self, sample: Sample) -> Estimate | Failure:
        self._system.check(sample, self._began_from)
        if (found := self._after(self._known[-1], sample)) is None:
            return NOT_FINITE
        known, estimate = found
        if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.covariance).all()):
            return NOT_FINITE
        covariance = (estimate.covariance + estimate.covariance.T) / 2
        mean = self._limits.projected(estimate.mean, covariance, sample.inputs)
        if not self._limits.met(mean, sample.inputs):
            return UNMET
        self._known.append(known)
        return Estimate(mean, covariance)

    def _doubt(self, innovation: float, variance: float) -> float | None:
        """The variance to add to a reading's so that it counts by the loss's weight, or None to ignore it."""
        weight = float(self._weight(innovation / np.sqrt(variance))[0][0])
        return None if weight < _IGNORED_BELOW else variance * (1 / weight - 1)
