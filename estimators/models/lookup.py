"""Lookup tables: straight lines between their points, and level beyond their ends."""

import itertools
from collections.abc import Sequence

import casadi as ca

from estimators.interface import Expression


def interpolated(points: Sequence[Expression], values: Sequence[Expression], at: Expression) -> Expression:
    """`points` must not fall. At a point its slope is the mean of those on either side."""
    total = ca.SX(values[0])
    for (a, low), (b, high) in itertools.pairwise(zip(points, values, strict=True)):
        total += (high - low) * ca.fmin(ca.fmax((at - a) / ca.fmax(b - a, 1e-100), 0), 1)
    return total


def interpolated_twice(
    xs: Sequence[float], ys: Sequence[float], rows: Sequence[Sequence[float]], x: Expression, y: Expression
) -> Expression:
    """`rows` has one row for each of `xs`, with a value for each of `ys`."""
    return interpolated(xs, [interpolated(ys, row, y) for row in rows], x)
