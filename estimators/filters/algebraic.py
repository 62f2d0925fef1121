"""The two extended Kalman filters for a DAE of Elkhashap and Abel, section 2.3.

With J₁ to J₄ the Jacobians of the rates f and the residuals g, in x and z, and S = -J₄⁻¹ J₃:

    variant 1    A = J₁ + J₂ S                    on x alone
    variant 2    A = [I; S] [J₁ J₂]               on x and z, whose noise is [I; S] Q [I; S]ᵀ

Both integrate the mean by collocation, carry the covariance by exp(hA), and solve g again after the readings.
Nothing leaves the model's own coordinates, so the cost of a reduced model owes nothing to its grid.
"""

from collections.abc import Mapping

import casadi as ca
import numpy as np
from scipy.linalg import expm

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.filters.limits import UNMET
from estimators.interface import NOT_FINITE, Array, Estimate, Failure, Sample
from estimators.losses import Loss
from estimators.models.integration import implicit_step, solved
from estimators.models.system import System, usual_value
from estimators.native.buffers import Evaluator

_EXPLICIT_STEPS_WORTH = 4  # of one implicit step


class AlgebraicFilter(ExtendedKalmanFilter):
    """Choose it for a stiff model with implicit algebraic variables. Each solve begins at the last root."""

    def __init__(self, system: System, loss: Loss, *, augmented: bool = True) -> None:
        super().__init__(system, loss, _jacobians(system))
        variables, chosen = system.model.algebraics, system.integration
        self._usual = np.array([usual_value(variable) for variable in variables], dtype=float)
        self._lowest, self._highest = np.array([v.bounds for v in variables]).reshape(-1, 2).T
        scale = np.r_[system.scale, np.where(self._usual, np.abs(self._usual), 1.0)]
        substeps = (
            chosen.substeps if chosen.method == "radau" else -(-chosen.substeps // _EXPLICIT_STEPS_WORTH)
        )
        self._advance = Evaluator(implicit_step(system.equations, scale, substeps))
        self._newton, self._search = (Evaluator(_root(system, far=far)) for far in (False, True))
        self._size = len(system.states) + augmented * len(variables)
        self._balance = scale[: self._size] / scale[: self._size, None]
        self.reset(system.usual_estimate)

    def reset(self, estimate: Estimate) -> None:
        super().reset(estimate)
        self.algebraics, self._joint = self._usual, estimate.covariance
        """Where their next solve begins. The covariance takes them in on the next step."""

    def save(self) -> dict[str, Array]:
        return super().save() | {"algebraics": self.algebraics.copy(), "joint": self._joint.copy()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        super().restore(saved)
        self.algebraics, self._joint = saved["algebraics"].copy(), saved["joint"].copy()

    @np.errstate(all="ignore")
    def step(self, sample: Sample) -> Estimate | Failure:
        self._system.check(sample, self._estimate)
        mean, count, size = self._estimate.mean, len(self._system.states), self._size
        start = self._reconciled(mean, self.algebraics, sample.mean_inputs)
        mean, algebraics = self._advance(mean, start, sample.mean_inputs, sample.elapsed)
        if not np.isfinite(mean).all():
            return NOT_FINITE
        mean, (rates, following) = (
            sample.drifted(mean.copy()),
            self._linear(mean, algebraics, sample.mean_inputs)[:2],
        )
        matrix = rates @ following if size == count else following @ rates
        if not np.isfinite(matrix).all():
            return NOT_FINITE
        transition, spread = expm(sample.elapsed * matrix * self._balance) / self._balance, following[:size]
        joint = self._joint if len(self._joint) == size else spread @ self._joint @ spread.T
        joint = transition @ joint @ transition.T + (spread * sample.process_variance) @ spread.T

        mean = self._limits.projected(mean, joint[:count, :count], sample.inputs)
        algebraics = self._reconciled(mean, algebraics, sample.inputs)
        _, following, expected, rows = self._linear(mean, algebraics, sample.inputs)
        correction = self._absorbed(joint, expected, rows @ following if size == count else rows, sample)
        if not (np.isfinite(correction).all() and np.isfinite(joint).all() and np.isfinite(algebraics).all()):
            return NOT_FINITE
        joint = (joint + joint.T) / 2
        mean = self._limits.projected(mean + correction[:count], joint[:count, :count], sample.inputs)
        if not self._limits.met(mean, sample.inputs):
            return UNMET
        algebraics[: size - count] += correction[count:]
        self.algebraics = self._reconciled(mean, algebraics, sample.inputs)
        self._estimate, self._joint = Estimate(mean, joint[:count, :count].copy()), joint
        return self._estimate

    def _linear(self, mean: Array, algebraics: Array, inputs: Array) -> tuple[Array, Array, Array, Array]:
        """[J₁ J₂], [I; S], the expected readings, and their Jacobian in x and z."""
        count, whole = len(mean), len(mean) + len(algebraics)
        expected, jacobian = self._linearised(mean, algebraics, inputs)
        jacobian = jacobian.reshape(-1, whole)
        following = np.eye(whole, count)
        try:
            following[count:] = -np.linalg.solve(jacobian[count:whole, count:], jacobian[count:whole, :count])
        except np.linalg.LinAlgError:
            following[count:] = np.nan
        return jacobian[:count], following, expected, jacobian[whole:]

    def _reconciled(self, mean: Array, guess: Array, inputs: Array) -> Array:
        """A root beyond their bounds is not physical, so the search begins again from the usual values."""
        if not len(guess):
            return guess.copy()
        found = self._newton(mean, np.clip(guess, self._lowest, self._highest), inputs)[0]
        if not ((self._lowest <= found) & (found <= self._highest)).all():
            found = self._search(mean, self._usual, inputs)[0]
        return np.asarray(np.clip(found, self._lowest, self._highest))


def _jacobians(system: System) -> ca.Function:
    """(x, z, u) -> the expected readings; and the transposed Jacobian of the rates, residuals and those."""
    x, z, u = system.equations.sx_in()
    rates, residuals, variables = system.equations(x, z, u)
    expected = system.readings_of(x, variables)
    jacobian = ca.jacobian(ca.vertcat(rates, residuals, expected), ca.vertcat(x, z)).T
    return ca.Function("jacobians", [x, z, u], [ca.densify(expected), ca.densify(jacobian)], {"cse": True})


def _root(system: System, *, far: bool) -> ca.Function:
    x, z, u = system.equations.sx_in()
    residual = ca.Function("residual", [z, ca.vertcat(x, u)], [system.equations(x, z, u)[1]])
    x, z, u = system.equations.mx_in()
    if system.roots is None:
        return ca.Function("root", [x, z, u], [z])
    root = system.roots.solve(z, x, u) if far else solved(residual, z, ca.vertcat(x, u))
    return ca.Function("root", [x, z, u], [root])
