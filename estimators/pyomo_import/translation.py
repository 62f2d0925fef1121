"""Rewrites a Pyomo expression in CasADi, with only those operations that every estimator can take."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
from pyomo.core import expr as nodes
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from estimators.interface import Expression
from estimators.models import corners
from estimators.pyomo_import.members import Unsupported

_FUNCTIONS: dict[str, Callable[[Expression], Expression]] = {
    "abs": ca.fabs,
    "sqrt": corners.sqrt,
    "exp": ca.exp,
    "log": ca.log,
    "log10": ca.log10,
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "tanh": ca.tanh,
    "sinh": lambda a: (ca.exp(a) - ca.exp(-a)) / 2,
    "cosh": lambda a: (ca.exp(a) + ca.exp(-a)) / 2,
}
_OPERATORS: dict[type, Callable[..., Expression]] = {
    nodes.SumExpression: lambda *terms: sum(terms, ca.SX(0)),
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: corners.power,
    nodes.NegationExpression: operator.neg,
    nodes.Expr_ifExpression: ca.if_else,
    MaxExpression: lambda *values: functools.reduce(ca.fmax, values),
    MinExpression: lambda *values: functools.reduce(ca.fmin, values),
}
_COMPARISONS = (nodes.InequalityExpression, nodes.RangedExpression, nodes.EqualityExpression)


class Translated(NamedTuple):
    expression: Expression
    moments: set[float]
    """The times at which it takes its variables."""
    compared: set[str]
    """The symbols in its conditions, where a derivative does not show them."""


class Translator:
    def __init__(self, leaves: Mapping[int, tuple[Expression, float | None]]) -> None:
        """`leaves` has the symbol and the time of each member of a Var or mutable Param, by its `id`."""
        self._leaves = leaves

    def __call__(self, expression: Any) -> Translated:
        moments: set[float] = set()
        compared: set[str] = set()
        named: dict[int, Expression] = {}

        def enter(_: Any, node: Any, __: int) -> tuple[bool, Expression]:
            if id(node) in self._leaves:
                symbol, moment = self._leaves[id(node)]
                moments.update([] if moment is None else [moment])
                return False, symbol
            if id(node) in named:
                return False, named[id(node)]
            if type(node) not in nodes.native_types and node.is_expression_type():
                return True, None
            return False, _constant(node)

        def leave(node: Any, arguments: list[Expression]) -> Expression:
            if node.is_named_expression_type():
                return named.setdefault(id(node), arguments[0])
            if isinstance(node, _COMPARISONS):
                compared.update(symbol.name() for symbol in ca.symvar(ca.vertcat(*arguments)))
                return _comparison(node, arguments)
            return _operation(node)(*arguments)

        walker = nodes.StreamBasedExpressionVisitor(
            initializeWalker=lambda root: enter(None, root, 0), beforeChild=enter, exitNode=leave
        )
        return Translated(walker.walk_expression(expression), moments, compared)


def _constant(node: Any) -> Expression:
    if isinstance(node, _PyomoUnit):
        return ca.SX(1)
    if node is None:
        raise Unsupported("uses an Expression that is empty; give it a rule")
    if type(node) not in nodes.native_types and node.is_potentially_variable():
        raise Unsupported(f"uses {node.name}, which is not part of the model; add it to the model")
    value = float(nodes.value(node))
    if not math.isfinite(value):
        raise Unsupported("holds a number that is not finite; check its constants")
    return ca.SX(value)


def _comparison(node: Any, sides: list[Expression]) -> Expression:
    if isinstance(node, nodes.EqualityExpression):
        return (sides[0] <= sides[1]) * (sides[1] <= sides[0])
    strict = node.strict if isinstance(node, nodes.RangedExpression) else [node.strict]
    pairs = zip(sides, sides[1:], strict, strict=False)
    return math.prod(low < high if is_strict else low <= high for low, high, is_strict in pairs)


def _operation(node: Any) -> Callable[..., Expression]:
    if isinstance(node, nodes.UnaryFunctionExpression):
        if node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()]
    elif found := next((function for kind, function in _OPERATORS.items() if isinstance(node, kind)), None):
        return found
    raise Unsupported(
        f"uses {node.getname()}(), which is not supported; write it with {', '.join(_FUNCTIONS)} or Expr_if"
    )
