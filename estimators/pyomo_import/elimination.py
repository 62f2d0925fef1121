"""Sorts equations in any form into an order of solving, and solves by hand those that are linear.

What is left needs Newton's method at every step, which cannot be compiled.
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csgraph, csr_array

from estimators.interface import Expression, Mask
from estimators.pyomo_import.members import Unsupported

_LARGEST_LINEAR_BLOCK = 3  # beyond this CasADi's symbolic solution is no longer a plain formula


class Balance(NamedTuple):
    """An equation, as an expression that must be zero."""

    name: str
    residual: Expression
    compared: set[str]


class Solution(NamedTuple):
    explicit: dict[str, Expression]
    """Formulas that hold no other explicit unknown."""
    implicit: dict[str, Expression]
    """A residual for each of the other unknowns."""


def eliminate(balances: Sequence[Balance], unknowns: Mapping[str, Expression], rates: set[str]) -> Solution:
    """`rates` are the unknowns that are derivatives."""
    names, solution = list(unknowns), Solution({}, {})
    place = {name: index for index, name in enumerate(names)}
    holds = np.zeros((len(balances), len(names)), dtype=bool)
    for row, balance in enumerate(balances):
        holds[row, [place[s.name()] for s in ca.symvar(balance.residual) if s.name() in place]] = True
    rows = csgraph.maximum_bipartite_matching(csr_array(holds), perm_type="row")
    _refuse_if_unmatched(balances, names, rates, holds, rows)

    for block in _blocks(holds[rows]):
        own, equations = [names[i] for i in block], [balances[rows[i]] for i in block]
        z = ca.vertcat(*(unknowns[name] for name in own))
        residual = substituted(ca.vertcat(*(e.residual for e in equations)), solution.explicit)
        slope = ca.jacobian(residual, z)
        linear = not {s.name() for s in ca.symvar(slope)}.union(*(e.compared for e in equations)) & set(own)
        if linear and slope.is_constant() and np.linalg.matrix_rank(ca.DM(slope).full()) < len(own):
            listed = ", ".join(e.name for e in equations)
            raise Unsupported(f"Constraint {listed} cannot be solved for {', '.join(own)}; check its terms")
        if linear and len(own) <= _LARGEST_LINEAR_BLOCK:
            rest = -ca.substitute(residual, z, ca.SX.zeros(len(own)))
            values = rest / slope if len(own) == 1 else ca.solve(slope, rest)
            solution.explicit.update(zip(own, ca.vertsplit(values), strict=True))
        else:
            solution.implicit.update(zip(own, ca.vertsplit(residual), strict=True))
    return solution


def substituted(expression: Expression, formulas: Mapping[str, Expression]) -> Expression:
    """With each symbol that has a formula of its name replaced by it."""
    used = [symbol for symbol in ca.symvar(expression) if symbol.name() in formulas]
    if not used:
        return expression
    return ca.substitute(expression, ca.vertcat(*used), ca.vertcat(*(formulas[s.name()] for s in used)))


def _blocks(needs: Mask) -> list[list[int]]:
    """The unknowns that must be solved together, each group after those that it needs."""
    count, labels = csgraph.connected_components(csr_array(needs), connection="strong")
    before = {b: set(labels[needs[labels == b].any(axis=0)].tolist()) - {b} for b in range(count)}
    return [np.flatnonzero(labels == b).tolist() for b in graphlib.TopologicalSorter(before).static_order()]


def _refuse_if_unmatched(
    balances: Sequence[Balance], names: list[str], rates: set[str], holds: Mask, rows: Expression
) -> None:
    """`rows` has each unknown's equation, or -1. All that could have been left over instead are named."""
    matched = np.zeros_like(holds)
    matched[rows[rows >= 0], np.flatnonzero(rows >= 0)] = True
    if (spare := ~np.asarray(matched.any(axis=1))).any():
        listed = ", ".join(balances[i].name for i in _reached(spare, holds, matched)[:10])
        raise Unsupported(
            f"Constraint {listed}: one equation too many, or a DAE of index above 1; "
            "remove one, or differentiate the one that ties the states together"
        )
    if (open_ended := rows < 0).any():
        free = [names[i] for i in _reached(open_ended, holds.T, matched.T)]
        listed = ", ".join(([name for name in free if name not in rates] or free)[:10])
        raise Unsupported(
            f"{listed}: too few equations determine these; "
            "list each input under [inputs], fix each constant, or add the missing Constraint"
        )


def _reached(start: Mask, holds: Mask, matched: Mask) -> list[int]:
    while ((wider := start | (matched @ (start @ holds))) != start).any():
        start = wider
    return [int(index) for index in np.flatnonzero(start)]
