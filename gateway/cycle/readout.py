"""From an estimate of the states to the outputs and the sensors' expected readings."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from estimators.diagnosis.bank import Belief, mean_square
from estimators.interface import Array, Estimate, Mask, Sample
from estimators.models.integration import symbols
from estimators.models.system import System, with_jacobian
from estimators.native.buffers import Evaluator

_COARSE_ABOVE = 1.0  # standard deviations of integration error per period
_FAR_APART = 8.0  # of the estimator's own standard deviations
_DISPUTED_ABOVE = 0.4  # the weight of the hypotheses that are that far away


@dataclass(frozen=True, slots=True)
class Readout:
    outputs: Array
    output_sigmas: Array
    residuals: Array
    """Reading less estimate; NaN where the reading is absent."""
    residual_sigmas: Array
    biases: Array
    bias_sigmas: Array
    """Of each sensor; zero unless its bias is estimated."""
    disputed: Mask
    """The outputs on which the bank's hypotheses are far apart."""
    coarse: bool
    """Whether the model moves too fast here for its integration step."""


class Reader:
    def __init__(self, system: System, outputs: Sequence[str]) -> None:
        self._system, self._count = system, len(outputs)
        shown = system.select(outputs)
        x, u = symbols(system.expected if shown.is_a("SXFunction") else shown)
        both = ca.Function("both", [x, u], [ca.vertcat(shown(x, u), system.expected(x, u))])
        self._values = Evaluator(with_jacobian("readout", both))

        x, u, _ = symbols(system.advance)
        half = system.period / 2
        error = system.advance(system.advance(x, u, half), u, half) - system.advance(x, u, system.period)
        self._integration_error = Evaluator(ca.Function("error", [x, u], [ca.densify(error)]))

    @np.errstate(all="ignore")
    def read(self, estimate: Estimate, sample: Sample, belief: Belief | None) -> Readout:
        values, jacobian = self._values(estimate.mean, sample.inputs)
        jacobian, count = jacobian.reshape(len(values), -1), self._count
        variances = np.maximum(((jacobian @ estimate.covariance) * jacobian).sum(axis=1), 0.0)
        dissent = np.zeros_like(variances)
        if belief is not None:
            offsets, spreads = belief.about(estimate.mean, jacobian)
            dissent = belief.weights @ (offsets**2 > _FAR_APART**2 * variances + (1e-9 * values) ** 2)
            variances = np.fmax(variances, mean_square(belief.weights, spreads + offsets**2))

        error = np.abs(self._integration_error(estimate.mean, sample.inputs)[0])
        allowed = _COARSE_ABOVE * np.sqrt(np.abs(estimate.covariance.diagonal()))
        allowed += 1e-4 * (np.abs(estimate.mean) + self._system.scale)  # for states that are known exactly
        return Readout(
            outputs=values[:count].copy(),
            output_sigmas=np.sqrt(variances[:count]),
            residuals=sample.readings - values[count:],
            residual_sigmas=np.sqrt(variances[count:] + sample.sigmas**2),
            biases=self._system.offsets @ estimate.mean,
            bias_sigmas=np.sqrt(np.abs(self._system.offsets @ estimate.covariance.diagonal())),
            disputed=dissent[:count] > _DISPUTED_ABOVE,
            coarse=not (error <= allowed).all(),
        )
