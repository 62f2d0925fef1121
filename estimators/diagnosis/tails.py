"""Keeps the rare, large values of a heavy-tailed noise from passing for gross errors.

The loss, the bank and the flags all measure a surprise against a Gaussian. Where a sample's surprise lies in
a tail that the site describes, that Gaussian is widened for this sample, until it is no rarer than it is.
"""

from dataclasses import replace

import numpy as np

from estimators.interface import Estimate, Sample
from estimators.models.system import System
from estimators.native.buffers import Evaluator
from estimators.noise.distribution import SURPRISING
from estimators.noise.regimes import Noise


class Tails:
    def __init__(self, system: System, noise: Noise) -> None:
        self._noise = noise
        self._transition, self._observation = Evaluator(system.transition), Evaluator(system.observation)

    @np.errstate(all="ignore")
    def widened(self, sample: Sample, before: Estimate) -> Sample:
        regime, size = self._noise.of(sample), len(before.mean)
        if not regime.heavy_tailed:
            return sample
        predicted, jacobian = self._transition(before.mean, sample.mean_inputs, sample.elapsed)
        expected, rows = self._observation(sample.drifted(predicted), sample.inputs)
        rows = rows.reshape(-1, size)
        carried = rows @ jacobian.reshape(size, size)
        spread = ((carried @ before.covariance) * carried).sum(axis=1) + rows**2 @ sample.process_variance
        innovations, totals = sample.readings - expected, spread + sample.sigmas**2
        surprising = np.isfinite(innovations) & (np.abs(innovations) > SURPRISING * np.sqrt(totals))
        if not surprising.any():
            return sample

        sigmas, variance = sample.sigmas.copy(), sample.process_variance.copy()
        for sensor, error in regime.errors.items():
            if surprising[sensor]:
                sigmas[sensor] = max(sigmas[sensor], error.sigma * error.stretch(innovations[sensor]))
        present = np.isfinite(innovations)
        for state, disturbance in regime.disturbances.items() if sample.elapsed else ():
            # A state that no sensor reads shows its disturbance a period later.
            effect = (rows if rows[present, state].any() else carried)[present, state]
            information = effect @ (effect / totals[present])
            needed = effect @ (innovations / totals)[present] / information
            if abs(needed) * np.sqrt(information) > SURPRISING:
                variance[state] = max(variance[state], (disturbance.sigma * disturbance.stretch(needed)) ** 2)
        return replace(sample, sigmas=sigmas, process_variance=variance)
