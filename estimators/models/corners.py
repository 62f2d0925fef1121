"""Functions whose slope is infinite at the edge of their domain. There it is taken as zero.

Their values are exact, and NaN beyond the edge. Without this, an empty tank's `sqrt(max(h, 0))` has the
derivative 0 · ∞.
"""

from collections.abc import Callable

import casadi as ca

from estimators.interface import Expression


def _flat_at(
    edge: Expression, value: Expression, function: Callable[[Expression], Expression], x: Expression
) -> Expression:
    """The function never sees the edge, so that no way of differentiating it meets the infinity."""
    return ca.if_else(edge, value, function(ca.if_else(edge, 0.5, x)))


def sqrt(x: Expression) -> Expression:
    return _flat_at(x == 0, 0, ca.sqrt, x)


def power(base: Expression, exponent: Expression) -> Expression:
    base, exponent = ca.SX(base), ca.SX(exponent)
    if (exponent.is_constant() and not 0 < float(exponent) < 2) or exponent.is_one() or base.is_constant():
        return base**exponent
    return _flat_at(ca.logic_and(base == 0, exponent > 0), 0, lambda x: x**exponent, base)


def asin(x: Expression) -> Expression:
    return _flat_at(ca.fabs(x) == 1, ca.sign(x) * ca.pi / 2, ca.asin, x)


def acos(x: Expression) -> Expression:
    return ca.pi / 2 - asin(x)


def atan2(y: Expression, x: Expression) -> Expression:
    return _flat_at(ca.logic_and(x == 0, y == 0), 0, lambda safe: ca.atan2(y, safe), x)
