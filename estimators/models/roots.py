"""Solves a model's implicit equations, in a bounded number of steps and within the unknowns' bounds.

The equations are split into the smallest blocks that can be solved one after another. Each block gets a
damped Newton search whose tolerances are relative, so that a root of 1e-13 is as exact as one of 1e10.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from estimators.interface import Array, Expression
from estimators.models.graphs import all_of, is_finite, linear_solution, repeated, symbols_to_solve_in, unless

_DOUBLINGS = 7  # 128 iterations
_CONVERGED, _NEARLY = 1e-10, 1e-7  # a step, as a share of the unknown; the second will do once it stalls
_NEGLIGIBLE, _ROUNDING = 1e-24, 1e-12  # likewise, as a share of the guess
_LONGEST_STEP = 10.0  # times the unknown and its guess
_TOWARDS_A_BOUND = 0.99
_STALLED_BELOW = 1e-6
_FURTHER_STARTS = (0.5, 0.02, 0.98)  # shares of the way between two bounds
_PROBES = 40
_DISTINCT = 1e-4


class _Block:
    """residual(z, known) = 0, where `known` has all else."""

    def __init__(self, residual: ca.Function, columns: list[int], guess: Array, bounds: Array) -> None:
        self.columns, self._guess, (self._lower, self._upper) = columns, guess, bounds.T
        self._size = np.where(guess != 0, np.abs(guess), 1.0)
        z, known = residual.sx_in()
        value = residual(z, known)
        slope = ca.jacobian(value, z)
        self._linearised = ca.Function("linearised", [z, known], [value, slope])
        self.linear = not ca.depends_on(slope, z) and _is_smooth(residual)
        self._search = None if self.linear else self._searcher()

    def solved(self, start: Expression, known: Expression) -> Expression:
        """The search is not differentiated. Newton's last step gives the derivatives of the root."""
        z = 0 * self._guess if self._search is None else self._search(start, known)
        value, slope = self._linearised(z, known)
        return z - linear_solution(slope, value)

    def roots(self, known: Array) -> list[Array]:
        """Those that searches from many starts find."""
        if self._search is None:
            return []
        random, found = np.random.default_rng(0), list[Array]()
        shape, width = (_PROBES, len(self.columns)), self._upper - self._lower
        spread = self._size * random.choice([-1, 1], shape) * 10 ** random.uniform(-9, 5, shape)
        spread[: _PROBES // 2] = self._size * random.normal(0, 3, shape)[: _PROBES // 2]
        with np.errstate(invalid="ignore"):
            starts = np.where(np.isfinite(width), self._lower + width * random.uniform(size=shape), spread)
        for root in self._search.map(_PROBES)(starts.T, known).full().T:
            allowed = (
                _DISTINCT * np.fmax(np.abs(root), np.abs(other)) + _ROUNDING * self._size for other in found
            )
            if np.isfinite(root).all() and all(
                (np.abs(root - o) > a).any() for o, a in zip(found, allowed, strict=True)
            ):
                found.append(root)
        return found

    def _searcher(self) -> ca.Function:
        """(start, known) -> the root, or NaN. If the start fails, the guess and points between the bounds are
        tried."""
        count, loop = len(self.columns), repeated(self._iteration(), _DOUBLINGS)
        start, known = self._linearised.mx_in()
        inside = ca.fmin(ca.fmax(start, self._lower), self._upper)
        end = loop(ca.vertcat(inside, np.zeros(2 * count), math.inf, 1, 0), known)
        once = ca.Function("once", [start, known], [end[:count] + ca.if_else(end[-1] == 1, 0, math.nan)])
        width, others = self._upper - self._lower, [self._guess]
        if np.isfinite(width).all():
            others += [self._lower + share * width for share in _FURTHER_STARTS]
        root = once(start, known)
        for other in others:
            root = unless(is_finite(root), [root], once, ca.MX(ca.DM(other)), known)
        return ca.Function(
            "search", [start, known], [root], {"is_diff_in": [False, False], "never_inline": True}
        )

    def _iteration(self) -> ca.Function:
        """On the best point so far, its Newton step, the rows' weights, its merit, the damping and the
        outcome."""
        count = len(self.columns)
        symbol = symbols_to_solve_in(self._linearised, count)
        state, known = symbol.sym("state", 3 * count + 3), symbol.sym("known", self._linearised.size1_in(1))
        offsets = [0, count, 2 * count, 3 * count, 3 * count + 1, 3 * count + 2, 3 * count + 3]
        z, step, weights, merit, damping, _ = ca.vertsplit(state, offsets)
        reach = ca.mmax(ca.fabs(step) / (_LONGEST_STEP * (ca.fabs(z) + self._size)))
        room = (_TOWARDS_A_BOUND * (bound - z) for bound in (self._lower, self._upper))
        trial = z + damping * ca.fmin(ca.fmax(-step / ca.fmax(reach, 1), next(room)), next(room))
        value, slope = self._linearised(trial, known)
        onward = ca.if_else(all_of(value == 0), 0 * trial, linear_solution(slope, value))
        better = ca.logic_and(ca.sumsqr(weights * value) <= merit, is_finite(onward))
        scales = 1 / (ca.mtimes(ca.fabs(slope), ca.fabs(trial) + ca.fabs(onward)) + 1e-300)
        accepted = ca.vertcat(trial, onward, scales, ca.sumsqr(scales * value), ca.fmin(4 * damping, 1))
        kept = ca.if_else(better, accepted, ca.vertcat(z, step, weights, merit, damping / 4))

        def within(share: float, floor: float) -> Expression:
            small = ca.fabs(kept[count : 2 * count]) <= share * ca.fabs(kept[:count]) + floor * self._size
            return ca.logic_and(all_of(small), kept[-2] < math.inf)

        stalled = ca.logic_or(kept[-1] < _STALLED_BELOW, kept[-2] == math.inf)
        ending = ca.if_else(within(_NEARLY, _ROUNDING), 1, -1) * stalled
        outcome = ca.if_else(within(_CONVERGED, _NEGLIGIBLE), 1, ending)
        return ca.Function("iteration", [state, known], [ca.densify(ca.vertcat(kept, outcome))])


class Roots:
    """`residual` is (z, x, u) -> what must be zero."""

    def __init__(self, residual: ca.Function, guess: Array, bounds: Array) -> None:
        z, x, u = residual.sx_in()
        values, self._blocks = residual(z, x, u), list[_Block]()
        for rows, columns in _blocks(ca.jacobian_sparsity(values, z)):
            own = ca.SX.sym("own", len(columns))
            part = ca.Function(
                "block", [own, ca.vertcat(z, x, u)], [ca.substitute(values[rows], z[columns], own)]
            )
            self._blocks.append(_Block(part, columns, guess[columns], bounds[columns]))
        plain = all(
            block.linear and symbols_to_solve_in(residual, len(block.columns)) is ca.SX
            for block in self._blocks
        )
        start, x, u = residual.sx_in() if plain else residual.mx_in()
        found = ca.vertsplit(type(start).zeros(len(guess)))
        for block in self._blocks:
            root = block.solved(start[block.columns], ca.vertcat(*found, x, u))
            for column, entry in zip(block.columns, ca.vertsplit(root), strict=True):
                found[column] = entry
        self.solve = ca.Function("roots", [start, x, u], [ca.vertcat(*found)])
        """(start, x, u) -> z, with NaN for whatever has no root."""

    def ambiguous(self, start: Array, points: Iterable[tuple[Array, Array]]) -> dict[int, list[float]]:
        """The unknowns that have several roots at one of these (x, u), and some of those."""
        found: dict[int, list[float]] = {}
        for (x, u), block in itertools.product(points, self._blocks):
            roots = np.array(block.roots(np.r_[self.solve(start, x, u).full().ravel(), x, u]))
            for column, values in zip(block.columns, roots.T, strict=False) if len(roots) > 1 else ():
                if np.ptp(values) > _DISTINCT * np.abs(values).max():
                    found.setdefault(column, sorted(values.tolist()))
        return found


def _is_smooth(function: ca.Function) -> bool:
    """Whether it is free of switches, which a constant slope would not show."""
    steps = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR)
    return not any(function.instruction_id(k) in steps for k in range(function.n_instructions()))


def _blocks(pattern: ca.Sparsity) -> Sequence[tuple[list[int], list[int]]]:
    """The rows and columns of each, in an order in which they can be solved."""
    count, rows, columns, row_starts, column_starts, *_ = pattern.btf()
    blocks = [
        (rows[row_starts[n] : row_starts[n + 1]], columns[column_starts[n] : column_starts[n + 1]])
        for n in range(count)
    ]
    return blocks if _is_lower(pattern, blocks) else blocks[::-1]


def _is_lower(pattern: ca.Sparsity, blocks: Sequence[tuple[list[int], list[int]]]) -> bool:
    uses = ca.DM(pattern, 1).full()
    return not any(
        uses[np.ix_(rows, later)].any() for (rows, _), (_, later) in itertools.combinations(blocks, 2)
    )
