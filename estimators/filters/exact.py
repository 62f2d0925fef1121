"""The Kalman filter on an exact discretisation, which takes a sample in one step however stiff the model.

With A the Jacobian, h the interval and f the model's rates,

    first = x + h φ₁(hA) f(x)        x' = first + h φ₂(hA) (f(first) - f(x) - A (first - x))
    P' = exp(hA) P exp(hA)ᵀ          φ₁(z) = (eᶻ - 1)/z,  φ₂(z) = (φ₁(z) - 1)/z

For a linear model the last term of x' vanishes, and this is the textbook filter. Otherwise that term measures
what the linearisation misses, so its square is added to the variance.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Array, Estimate, Sample
from estimators.losses import Loss
from estimators.models.integration import symbols
from estimators.models.system import System, with_jacobian
from estimators.native.buffers import Evaluator

_STALE_ABOVE = 0.05  # relative change in any entry of the Jacobian
_SLIGHT = 1e-3
_TAYLOR_TERMS, _TAYLOR_WITHIN = 10, 0.125


class _Discretised(NamedTuple):
    jacobian: Array
    seconds: float
    transition: Array
    first: Array
    second: Array


class KalmanFilter(ExtendedKalmanFilter):
    """Choose it for a large or stiff model that is nearly linear.

    Its matrices are those of the usual operating point. They are renewed when the Jacobian has moved, unless
    they are `fixed`.
    """

    def __init__(self, system: System, loss: Loss, *, fixed: bool = False) -> None:
        super().__init__(system, loss, with_jacobian("slopes", system.rate))
        x, u = symbols(system.rate)
        self._rate = Evaluator(ca.Function("rate", [x, u], [ca.densify(system.rate(x, u))]))
        self._fixed = fixed
        jacobian = np.nan_to_num(self._jacobian(system.usual_state, system.usual_inputs), posinf=0, neginf=0)
        self._usual = self._held = self._discretised(jacobian, system.period)

    def reset(self, estimate: Estimate) -> None:
        super().reset(estimate)
        self._held = self._usual

    def save(self) -> dict[str, Array]:
        return super().save() | {"jacobian": self._held.jacobian.copy()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self._held = self._discretised(saved["jacobian"].copy(), self._system.period)

    def _carried(self, sample: Sample) -> tuple[Array, Array]:
        mean, covariance, inputs = self._estimate.mean, self._estimate.covariance, sample.mean_inputs
        rate, held = self._rate(mean, inputs)[0].copy(), self._held
        if not sample.elapsed or not np.isfinite(rate).all():
            return mean + 0 * rate, covariance
        jacobian = held.jacobian if self._fixed else self._jacobian(mean, inputs)
        if not (self._fixed or self._still_holds(held.jacobian, jacobian)):
            held = self._held = self._discretised(jacobian, sample.elapsed)
        elif sample.elapsed != held.seconds:
            held = self._held = self._discretised(held.jacobian, sample.elapsed)
        first = mean + held.first @ rate
        inside = np.clip(first, self._system.lower, self._system.upper)  # the model may be undefined beyond
        missed = held.second @ (self._rate(inside, inputs)[0] - rate - held.jacobian @ (inside - mean))
        return first + missed, held.transition @ covariance @ held.transition.T + np.diag(missed**2)

    def _still_holds(self, held: Array, present: Array) -> bool:
        """An entry does not count while its effect is slight beside the state's own decay."""
        scale = self._system.scale
        slight = _SLIGHT * np.outer(np.abs(held.diagonal()) * scale, 1 / scale)
        return bool((np.abs(present - held) <= _STALE_ABOVE * np.abs(held) + slight).all())

    def _jacobian(self, state: Array, inputs: Array) -> Array:
        return self._linearised(state, inputs)[1].reshape(len(state), -1).copy()

    @np.errstate(all="ignore")
    def _discretised(self, jacobian: Array, seconds: float) -> _Discretised:
        balance = self._system.scale / self._system.scale[:, None]
        zeroth, first, second = (part / balance for part in exponentials(seconds * jacobian * balance))
        return _Discretised(jacobian, seconds, zeroth, seconds * first, seconds * second)


def exponentials(matrix: Array) -> tuple[Array, Array, Array]:
    """exp, φ₁ and φ₂ by scaling and squaring, at a ninth of the work of exp on a matrix thrice the size.

    exp - 1 is what is carried along, so that slow modes keep their digits beside fast ones.
    """
    unit, size = np.eye(len(matrix)), float(np.abs(matrix).sum(axis=0).max())
    doublings = math.ceil(math.log2(size / _TAYLOR_WITHIN)) if _TAYLOR_WITHIN < size < 1e300 else 0
    small, second = matrix / 2.0**doublings, unit
    for order in range(_TAYLOR_TERMS + 2, 2, -1):
        second = unit + small @ second / order
    second = second / 2
    first = unit + small @ second
    growth = small @ first
    for _ in range(doublings):
        second = (first @ first + 2 * second) / 4
        first = first + growth @ first / 2
        growth = growth @ growth + 2 * growth
        for part in (first, second, growth):
            part[np.abs(part) < 1e-150] = 0.0  # subnormal numbers are very slow
    return unit + growth, first, second
