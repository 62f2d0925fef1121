"""An integrator that chooses its own steps, for the intervals in which a fixed step is not enough.

It is the linearly implicit Euler method, extrapolated to third order from one, two and three substeps
(Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.9). It damps modes of any speed,
needs no iteration, and tries at most 512 steps.
"""

import math
from typing import NamedTuple

import casadi as ca

from estimators.interface import Array, Expression
from estimators.models.graphs import all_of, linear_solution, repeated, symbols, symbols_to_solve_in

_DOUBLINGS = 9
_FIRST_STEP, _SHORTEST_STEP = 0.5, 1e-14  # of the interval
_FINEST, _COARSEST = 1e-6, 1e-4  # tolerances, as shares of a state's size
_SHARE_OF_THE_NOISE = 0.3


class Sizes(NamedTuple):
    """Of each state."""

    scale: Array
    noise: Array
    """The standard deviation that a period adds."""
    lower: Array
    upper: Array


def adaptive_step(rate: ca.Function, sizes: Sizes) -> ca.Function:
    """(x, u, seconds) -> x after that long, or NaN if the steps run out."""
    loop, count = repeated(_attempt(rate, sizes), _DOUBLINGS), rate.size1_in(0)
    (x, u), seconds = rate.mx_in(), ca.MX.sym("seconds")
    end = loop(ca.vertcat(x, 0, _FIRST_STEP, 0), ca.vertcat(u, seconds))
    return ca.Function("adaptive", [x, u, seconds], [end[:count] + ca.if_else(end[-1] == 1, 0, math.nan)])


def _attempt(rate: ca.Function, sizes: Sizes) -> ca.Function:
    """On x, the share of the interval that is done, the next step, and the outcome."""
    count, scale = rate.size1_in(0), ca.DM(sizes.scale)
    y, u = symbols(rate)
    # A trial may leave the bounds, beyond which the model may be undefined.
    change = rate(_within(y * scale, sizes), u) / scale
    scaled, slopes = (ca.Function("scaled", [y, u], [part]) for part in (change, ca.jacobian(change, y)))

    symbol = symbols_to_solve_in(rate, count)
    state, known = symbol.sym("state", count + 3), symbol.sym("known", u.numel() + 1)
    x, done, step, _ = ca.vertsplit(state, [0, count, count + 1, count + 2, count + 3])
    u, seconds = ca.vertsplit(known, [0, u.numel(), u.numel() + 1])
    step, start = ca.fmin(step, 1 - done), x / scale
    first, jacobian, ends = scaled(start, u), slopes(start, u), []
    for parts in (1, 2, 3):
        h, y = step * seconds / parts, start
        matrix = symbol.eye(count) - h * jacobian
        for part in range(parts):
            y += linear_solution(matrix, h * (scaled(y, u) if part else first))
        ends.append(y * scale)
    second = 3 * ends[2] - 2 * ends[1]
    error = (second - 2 * ends[1] + ends[0]) / 2
    size = ca.fabs(x) + scale
    ratios = ca.fabs(error) / ca.fmin(
        ca.fmax(_SHARE_OF_THE_NOISE * sizes.noise, _FINEST * size), _COARSEST * size
    )
    accepted = all_of(ratios <= 1)
    worst = ca.if_else(all_of(ratios < math.inf), ca.mmax(ratios), 1e9)
    # In steps of √2, which keeps the choice of steps out of the derivatives.
    halves = ca.floor(2 * ca.log(0.9 * ca.fmin(ca.fmax(worst, 0.01), 1e3) ** (-1 / 3)) / math.log(2))
    done = done + accepted * step
    outcome = ca.if_else(done >= 1 - _SHORTEST_STEP, 1, -(step < _SHORTEST_STEP))
    following = ca.vertcat(ca.if_else(accepted, second + error, x), done, step * 2 ** (halves / 2), outcome)
    return ca.Function("attempt", [state, known], [ca.densify(following)], {"cse": symbol is ca.SX})


def _within(x: Expression, sizes: Sizes) -> Expression:
    """On a bound its slope is that of the inside."""
    return ca.if_else(x < sizes.lower, sizes.lower, ca.if_else(x > sizes.upper, sizes.upper, x))
