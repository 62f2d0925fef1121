"""Turns continuous equations into a step over one interval."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from estimators.interface import Array, Expression

Method = Literal["rk4", "radau"]

_ACCURATE_STEP = 0.5  # time constants per RK4 step; the error of the fastest mode is then 0.04 %
_STABLE_STEP = 2.0  # RK4 diverges at 2.78
_MOST_EXPLICIT_STEPS = 16  # beyond this the implicit method is cheaper
_IMPLICIT_STEPS = 2
_STEP_LENGTHS = (2**-30, 2**-20, 2**-14, 2**-10, 2**-7, 2**-5, 1 / 8, 1 / 4, 1 / 2, 1.0)


@dataclass(frozen=True)
class Integration:
    method: Method
    substeps: int


def choose_integration(
    rate: ca.Function,
    state: Array,
    usual_inputs: Array,
    highest_inputs: Array,
    period: float,
    method: Method | None,
    substeps: int | None,
) -> Integration:
    """Fill in what the user left open: accurate at the usual inputs, and stable at the highest."""
    x, u = symbols(rate)
    jacobian = ca.Function("jacobian", [x, u], [ca.jacobian(rate(x, u), x)])
    needed = 1
    for inputs, longest in ((usual_inputs, _ACCURATE_STEP), (highest_inputs, _STABLE_STEP)):
        matrix = jacobian(state, inputs).full()
        if np.isfinite(matrix).all():
            fastest = float(np.abs(np.linalg.eigvals(matrix)).max())
            needed = max(needed, math.ceil(min(fastest * period / longest, 100)))
    if method is None:
        method = "rk4" if substeps or needed <= _MOST_EXPLICIT_STEPS else "radau"
    return Integration(method, substeps or (needed if method == "rk4" else _IMPLICIT_STEPS))


def discretise(rate: ca.Function, integration: Integration, scale: Array) -> ca.Function:
    """(x, u, seconds) -> x after that long with u held. Zero seconds leave x as it is."""
    substep = _runge_kutta(rate) if integration.method == "rk4" else _radau(rate, scale)
    x, u, seconds = symbols(substep)
    end = x
    for _ in range(integration.substeps):
        end = substep(end, u, seconds / integration.substeps)
    return ca.Function("advance", [x, u, seconds], [end])


def implicit_step(equations: ca.Function, scale: Array, substeps: int) -> ca.Function:
    """(x, z, u, seconds) -> x and z after that long, by Radau collocation on both at once.

    `equations` give the rates and the residuals first. `scale` has the sizes of x, then of z, which must be
    near its root.
    """
    x, z, u = equations.sx_in()
    count, h, changes = x.numel(), ca.SX.sym("h"), ca.SX.sym("changes", len(scale), 3)
    points = [
        ca.vertsplit(ca.vertcat(x, z) + scale * changes[:, i], [0, count, len(scale)]) for i in range(3)
    ]
    rates, residuals = zip(*(equations(*point, u)[:2] for point in points), strict=True)
    slopes = ca.horzcat(*(rate / scale[:count] for rate in rates))
    mismatch = ca.vertcat(
        changes[:count, :] - h * ca.mtimes(slopes, _radau_tableau().T), ca.horzcat(*residuals)
    )
    # Point by point within each variable, which keeps a banded model banded.
    known = ca.vertcat(x, z, u, h)
    residual = ca.Function("collocation", [ca.vec(changes.T), known], [ca.vec(mismatch.T)], {"cse": True})

    (x, z, u), h = equations.mx_in(), ca.MX.sym("h")
    end = ca.vertcat(x, z)
    for _ in range(substeps):
        end += (
            scale
            * solved(residual, ca.DM.zeros(changes.numel()), ca.vertcat(end, u, h / substeps), far=False)[
                2::3
            ]
        )
    return ca.Function("implicit_step", [x, z, u, h], ca.vertsplit(end, [0, count, len(scale)]))


def symbols(function: ca.Function) -> list[Expression]:
    """Fresh arguments for a function: scalar graphs where possible, as those are faster and compile."""
    return [symbol_class(function).sym(f"a{i}", function.size1_in(i)) for i in range(function.n_in())]


def symbol_class(function: ca.Function) -> Any:
    return ca.SX if function.is_a("SXFunction") else ca.MX


def solved(residual: ca.Function, guess: Expression, known: Expression, *, far: bool) -> Expression:
    """The z that makes residual(z, known) zero, by Newton's method; NaN where there is none to be found.

    A guess that may be `far` is first improved with a line search. That alone would crawl on equations of
    very different sizes, so full steps always finish the job.
    """
    options = {
        "error_on_fail": False,
        "show_eval_warnings": False,
        "max_iter": 60,
        "line_search": False,  # CasADi's has no bound, and never ends on an infinite step
        "abstol": 1e-300,  # residuals have no scale, so the size of the step decides
        "abstolStep": 1e-11,
        "linear_solver": "qr",
        "linear_solver_options": {"eps": 0.0},
    }
    if far:
        guess = ca.rootfinder("nearer", "newton", _damped(residual), options)(guess, ca.stop_diff(known, 1))
    root = ca.rootfinder("root", "newton", residual, options)(guess, known)
    z, p = symbols(residual)
    slope = ca.Function("slope", [z, p], [ca.jacobian(residual(z, p), z)])
    allowed = ca.mtimes(ca.fabs(slope(root, known)), 1e-6 * ca.fabs(root) + 1e-9)
    # They are counted, since a minimum would pass over a NaN.
    met = ca.sum1(ca.fabs(residual(root, known)) <= allowed)
    return root + ca.if_else(met == z.numel(), 0, math.nan)


def _damped(residual: ca.Function) -> ca.Function:
    """A residual with a unit Jacobian, whose plain Newton step is a damped step on the given one.

    Of a fixed number of lengths it takes the longest that lowers the largest residual enough, or else none.
    """
    z, p = symbols(residual)
    value = residual(z, p)
    step = ca.solve(ca.jacobian(value, z), value)
    taken = 0 * z
    for length in _STEP_LENGTHS:
        trial = residual(z - length * step, p)
        lowered = ca.sum1(ca.fabs(trial) <= (1 - length / 2) * ca.norm_inf(value)) == z.numel()
        taken = ca.if_else(lowered, length * step, taken)
    frozen = ca.Function("frozen", [z, p], [z - taken], {"is_diff_in": [False, False], "never_inline": True})
    z, p = frozen.mx_in()
    return ca.Function("damped", [z, p], [z - frozen(z, p)])


def _runge_kutta(rate: ca.Function) -> ca.Function:
    x, u = symbols(rate)
    h = symbol_class(rate).sym("h")
    k1 = rate(x, u)
    k2 = rate(x + h / 2 * k1, u)
    k3 = rate(x + h / 2 * k2, u)
    k4 = rate(x + h * k3, u)
    return ca.Function("substep", [x, u, h], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])


def _radau_tableau() -> Array:
    nodes, powers = np.array(ca.collocation_points(3, "radau")), np.arange(3)
    return np.asarray(
        (nodes[:, None] ** (powers + 1) / (powers + 1)) @ np.linalg.inv(nodes[:, None] ** powers)
    )


def _radau(rate: ca.Function, scale: Array) -> ca.Function:
    """Three-point Radau IIA collocation, which damps modes of any speed. Unknowns are scaled changes."""
    size, input_count = rate.size1_in(0), rate.size1_in(1)
    symbol = symbol_class(rate)
    changes, known = symbol.sym("changes", size, 3), symbol.sym("known", size + input_count + 1)
    x, u, h = ca.vertsplit(known, [0, size, size + input_count, size + input_count + 1])
    slopes = ca.horzcat(*(rate(x + scale * changes[:, i], u) / scale for i in range(3)))
    mismatch = changes - h * ca.mtimes(slopes, _radau_tableau().T)
    residual = ca.Function("collocation", [ca.vec(changes), known], [ca.vec(mismatch)])

    x, u, h = ca.MX.sym("x", size), ca.MX.sym("u", input_count), ca.MX.sym("h")
    root = solved(residual, ca.DM.zeros(3 * size), ca.vertcat(x, u, h), far=False)
    return ca.Function("substep", [x, u, h], [x + scale * root[2 * size :]])
