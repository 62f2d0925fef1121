"""From an estimate of the states to the outputs and the sensors' expected readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.diagnosis.belief import Belief, mean_square
from estimators.interface import Array, Estimate, Mask, Sample
from estimators.models.integration import symbols
from estimators.models.system import System, with_jacobian
from estimators.native.buffers import Evaluator

_COARSE_ABOVE = 1.0  # standard deviations of integration error per period
_FAR_APART = 8.0  # of the estimator's own standard deviations
_DISPUTED_ABOVE = 0.4  # the weight of the hypotheses that are that far away


class Dissent(NamedTuple):
    """How far the bank's hypotheses lie from an estimate, for each output and then each sensor."""

    variances: Array
    disputed: Mask
    """Where they are far apart."""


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
    expected: Array
    expected_variances: Array
    """Of what each sensor should read, by the estimate alone."""
    dissent: Dissent | None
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
        if (
            system.integration.adaptive or system.discrete
        ):  # one checks itself, and the other has no half step
            error = 0 * x
        self._integration_error = Evaluator(ca.Function("error", [x, u], [ca.densify(error)]))

    @np.errstate(all="ignore")
    def read(self, estimate: Estimate, sample: Sample, belief: Belief | Dissent | None) -> Readout:
        """Without the bank's `belief` about this sample, its last dissent may stand in."""
        values, jacobian = self._values(estimate.mean, sample.inputs)
        jacobian, count = jacobian.reshape(len(values), len(estimate.mean)), self._count
        variances = own = np.maximum(((jacobian @ estimate.covariance) * jacobian).sum(axis=1), 0.0)
        if isinstance(belief, Belief):
            offsets, spreads = belief.about(estimate.mean, jacobian)
            against = belief.weights @ (offsets**2 > _FAR_APART**2 * variances + (1e-9 * values) ** 2)
            belief = Dissent(mean_square(belief.weights, spreads + offsets**2), against > _DISPUTED_ABOVE)
        if (dissent := belief) is not None:
            variances = np.fmax(variances, dissent.variances)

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
            expected=values[count:].copy(),
            expected_variances=own[count:],
            dissent=dissent,
            coarse=not (error <= allowed).all(),
        )


class ReadingSlopes:
    """How fast each reading changes, per second over a period. A stiff model's tangent would be wild."""

    def __init__(self, system: System) -> None:
        x, u, *_ = symbols(system.advance if system.expected.is_a("SXFunction") else system.expected)
        change = system.expected(system.advance(x, u, system.period), u) - system.expected(x, u)
        self._slopes = Evaluator(ca.Function("slopes", [x, u], [ca.densify(change / system.period)]))

    def __call__(self, state: Array, inputs: Array) -> Array:
        slopes = self._slopes(state, inputs)[0]
        return np.where(np.isfinite(slopes), slopes, 0.0)
