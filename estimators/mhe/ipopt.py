"""The general back end: the window's problem as a nonlinear programme for IPOPT."""

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from estimators.interface import Failure
from estimators.losses import Loss, limited
from estimators.mhe.gauss_newton import GaussNewton, Solution
from estimators.mhe.window import Window
from estimators.models.integration import symbol_class
from estimators.models.system import System

if TYPE_CHECKING:
    from estimators.mhe.constrained import Restrictions


class Ipopt:
    """Multiple shooting over scaled states and unit-variance disturbances, so that noise may be zero.

    The minimum owes nothing to the fast path, which only supplies the covariance and arrival cost there.
    """

    def __init__(
        self,
        system: System,
        window: Window,
        loss: Loss,
        fast: GaussNewton,
        max_iterations: int,
        restrictions: "Restrictions | None" = None,
    ) -> None:
        self._system, self._window, self._fast, self._restrictions = system, window, fast, restrictions
        stages, size = window.states.shape
        symbol = symbol_class(system.advance if system.expected.is_a("SXFunction") else system.expected)
        scaled, disturbances = symbol.sym("x", size, stages), symbol.sym("w", size, stages)
        data = [symbol.sym("data", *array.shape[::-1]) for array in window.programme_data()]
        mean, root, elapsed, mean_inputs, deviation, inputs, readings, precision, drift = data

        scale = ca.repmat(ca.DM(system.scale), 1, stages)
        states = scaled * scale
        predicted = system.advance.map(stages - 1)(states[:, :-1], mean_inputs[:, 1:], elapsed.T[:, 1:])
        reached = ca.horzcat(
            mean + ca.mtimes(root.T, disturbances[:, 0]),
            predicted + (deviation * disturbances + drift)[:, 1:],
        )
        expected = system.expected.map(stages)(states, inputs)
        penalties = loss.penalty_and_weight(limited((readings - expected) * precision))[0]
        excesses = [] if system.constraints is None else [system.constraints.map(stages)(states, inputs)]
        problem = {
            "x": ca.veccat(scaled, disturbances),
            "p": ca.veccat(*data),
            "f": ca.sumsqr(disturbances) / 2 + ca.sum1(ca.vec(penalties)),
            "g": ca.veccat((states - reached) / scale, *excesses),
        }
        self._solver = ca.nlpsol("mhe", "ipopt", problem, ipopt_options(max_iterations))
        free = np.full(stages * size, np.inf)
        self._lower = np.concatenate([np.tile(system.lower / system.scale, stages), -free])
        self._upper = np.concatenate([np.tile(system.upper / system.scale, stages), free])

    def solve(self) -> Solution | Failure:
        system, window = self._system, self._window
        data = window.programme_data()
        root, deviation = data[1], data[4]
        disturbances = window.unit_disturbances(root)
        lower, upper, size = self._lower, self._upper, window.states.size
        lowest, highest = np.zeros((2, self._solver.size1_in("lbg")))
        if self._restrictions:
            lower[size:], upper[size:] = self._restrictions.disturbance_limits().reshape(2, -1)
            lowest[size:] = -np.inf
            below, above = (ends[size:].reshape(len(window.states), -1) for ends in (lowest, highest))
            # Two inequalities would leave no interior.
            below[:, system.equalities], above[:, system.equalities + 1] = 0.0, np.inf
            below[: (first := self._restrictions.first_stage())], above[:first] = -np.inf, np.inf
        found = solved_by(
            self._solver,
            x0=np.concatenate([(window.states / system.scale).ravel(), disturbances.ravel()]),
            p=np.concatenate([array.ravel() for array in data]),
            lbx=lower,
            ubx=upper,
            lbg=lowest,
            ubg=highest,
        )
        if isinstance(found, Failure):
            return found
        scaled = found["x"].full()[:size].reshape(window.states.shape)
        window.states[:] = np.clip(scaled * system.scale, system.lower, system.upper)
        window.adjoints[:] = found["lam_g"].full()[:size].reshape(window.states.shape) / system.scale
        if self._restrictions:  # where a disturbance is on its bound, the multiplier is not its adjoint
            disturbances = found["x"].full()[size:].reshape(window.states.shape)
            np.divide(disturbances[1:], deviation[1:], out=window.adjoints[1:], where=deviation[1:] > 0)
        return self._fast.conclude()


def ipopt_options(max_iterations: int) -> dict[str, Any]:
    options = {
        "print_level": 0,
        "sb": "yes",
        "max_iter": max_iterations,
        "tol": 1e-8,
        "mu_init": 1e-4,  # the start is warm
        "bound_push": 1e-8,
        "bound_frac": 1e-8,
        "bound_relax_factor": 0.0,  # the model may be undefined beyond a bound
    }
    return {"ipopt": options, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}


def solved_by(solver: ca.Function, **arguments: Any) -> dict[str, ca.DM] | Failure:
    try:
        found: dict[str, ca.DM] = solver(**arguments)
        status = solver.stats()
    except RuntimeError:
        status = {"success": False, "return_status": "an error in the model"}
    if not status["success"]:
        return Failure(f"IPOPT stopped with {status['return_status']}; check the bounds and the noise")
    return found
