"""Evaluates a CasADi function on Pyomo expressions.

CasADi's reader of .nl files knows no conditionals, so they are spelt with `abs`. Both branches of one are
therefore evaluated, and both must be defined.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import pyomo.environ as pyomo

_TINY = 1e-100


def _positive_part(value: Any) -> Any:
    return (value + abs(value)) / 2


def _truth(value: Any) -> Any:
    """1, or 0 for zero."""
    return abs(value) / (abs(value) + _TINY)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_SQRT: pyomo.sqrt,
    ca.OP_EXP: pyomo.exp,
    ca.OP_EXPM1: lambda a: pyomo.exp(a) - 1,
    ca.OP_LOG: pyomo.log,
    ca.OP_LOG1P: lambda a: pyomo.log(1 + a),
    ca.OP_SIN: pyomo.sin,
    ca.OP_COS: pyomo.cos,
    ca.OP_TAN: pyomo.tan,
    ca.OP_TANH: pyomo.tanh,
    ca.OP_SINH: lambda a: (pyomo.exp(a) - pyomo.exp(-a)) / 2,
    ca.OP_COSH: lambda a: (pyomo.exp(a) + pyomo.exp(-a)) / 2,
    ca.OP_ASIN: pyomo.asin,
    ca.OP_ATAN: pyomo.atan,
    ca.OP_ATAN2: lambda y, x: 2 * pyomo.atan(y / (pyomo.sqrt(x**2 + y**2) + x + _TINY)),
    ca.OP_SIGN: lambda a: a / (abs(a) + _TINY),
    ca.OP_EQ: lambda a, b: 1 - _truth(a - b),
    ca.OP_NE: lambda a, b: _truth(a - b),
    ca.OP_AND: lambda a, b: _truth(a) * _truth(b),
    ca.OP_OR: lambda a, b: _truth(abs(a) + abs(b)),
    ca.OP_FABS: abs,
    ca.OP_FMAX: lambda a, b: b + _positive_part(a - b),
    ca.OP_FMIN: lambda a, b: b - _positive_part(b - a),
    ca.OP_LT: lambda a, b: _truth(_positive_part(b - a)),
    ca.OP_LE: lambda a, b: 1 - _truth(_positive_part(a - b)),
    ca.OP_NOT: lambda a: 1 - _truth(a),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: _truth(condition) * a,
}
_REPEATING = {ca.OP_SINH, ca.OP_COSH, ca.OP_ATAN2, ca.OP_SIGN, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR}
_REPEATING |= {ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_NOT, ca.OP_IF_ELSE_ZERO}


class Translation:
    """Pyomo writes an expression out in full wherever it is used, so repeated ones are named in `shared`."""

    def __init__(self, function: ca.Function, shared: Any) -> None:
        self._shared = shared
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._steps: list[tuple[int, Any, Any]] = []
        self._uses: Counter[int] = Counter()
        writer: dict[int, int] = {}
        for step in range(function.n_instructions()):
            code = function.instruction_id(step)
            sources, targets = function.instruction_input(step), function.instruction_output(step)
            if code == ca.OP_CONST:
                sources = function.instruction_constant(step)
            elif code != ca.OP_INPUT:
                sources = [writer[slot] for slot in sources]
                self._uses.update(sources * (2 if code in _REPEATING else 1))
            if code != ca.OP_OUTPUT:
                writer[targets[0]] = step
            self._steps.append((code, sources, targets))

    def __call__(self, *arguments: Sequence[Any]) -> list[list[Any]]:
        results: list[list[Any]] = [[0.0] * size for size in self._sizes]
        values: dict[int, Any] = {}
        for step, (code, sources, targets) in enumerate(self._steps):
            if code == ca.OP_CONST:
                values[step] = sources
            elif code == ca.OP_OUTPUT:
                results[targets[0]][targets[1]] = values[sources[0]]
            else:
                if code == ca.OP_INPUT:
                    value = arguments[sources[0]][sources[1]]
                else:
                    value = _OPERATIONS[code](*(values[source] for source in sources))
                values[step] = self._named(value) if self._uses[step] > 1 else value
        return results

    def _named(self, value: Any) -> Any:
        if isinstance(value, float) or not value.is_expression_type():
            return value
        index = len(self._shared)
        self._shared[index] = value
        return self._shared[index]
