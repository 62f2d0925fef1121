"""Makes room in a sample for a surprise that the site allows: a designed step, or a heavy tail."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from estimators.diagnosis.steps import Steps
from estimators.interface import Estimate, Sample
from estimators.models.system import System

if TYPE_CHECKING:
    from estimators.noise.regimes import Noise


class Widening:
    def __init__(self, system: System, noise: "Noise | None") -> None:
        self.steps = Steps(system)
        self._stages: list[Callable[[Sample, Estimate], Sample]] = [self.steps.widened]
        if noise and any(regime.heavy_tailed for regime in noise.regimes):
            from estimators.diagnosis.tails import Tails  # which imports SciPy

            self._stages.insert(0, Tails(system, noise).widened)

    def __call__(self, sample: Sample, before: Estimate) -> Sample:
        for widened in self._stages:
            sample = widened(sample, before)
        return sample
