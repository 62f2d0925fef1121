"""Parses one typed formula into a CasADi expression. The text is never run as code.

either     = both {"or" both}
both       = negated {"and" negated}
negated    = {"not"} comparison
comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | name ["[" sum "]"] | function "(" either {"," either} ")" | "(" either ")"
"""

import difflib
import functools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, NoReturn

import casadi as ca

from estimators.interface import Expression
from estimators.models import corners

LONGEST_FORMULA = 4000
DEEPEST_NESTING = 40

_OUT_OF_RANGE = "out of range: "  # begins the name of a stand-in, which `if` may yet discard


class Function(NamedTuple):
    evaluate: Callable[..., Expression]
    fewest: int = 1
    most: int = 1
    """Of its arguments."""


def _choice(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    if condition.is_constant():
        return otherwise if condition.is_zero() else then
    return ca.if_else(condition, then, otherwise)


_OF_ONE = {"abs": ca.fabs, "sqrt": corners.sqrt, "asin": corners.asin, "acos": corners.acos}
_OF_ONE |= {name: getattr(ca, name) for name in ("exp", "log", "log10", "sin", "cos", "tan", "atan", "sign")}
_OF_ONE |= {name: getattr(ca, name) for name in ("sinh", "cosh", "tanh")}
FUNCTIONS = {name: Function(evaluate) for name, evaluate in _OF_ONE.items()} | {
    "min": Function(ca.fmin, 2, 2),
    "max": Function(ca.fmax, 2, 2),
    "atan2": Function(corners.atan2, 2, 2),
    "if": Function(_choice, 3, 3),
}
_OF_A_VECTOR = {"sum": ca.sum1, "mean": lambda vector: ca.sum1(vector) / vector.numel()}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
_SUMS = {"+": operator.add, "-": operator.sub}
_PRODUCTS = {"*": operator.mul, "/": operator.truediv}
_TYPOGRAPHIC = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{MULTIPLICATION SIGN}·", "--**")  # as pasted
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*)"
    r"|(?P<symbol>\*\*|<=|>=|==|!=|\S)"
)


class FormulaError(ValueError):
    pass


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def names_in(formula: str) -> set[str]:
    """The variables that a formula mentions."""
    tokens = _tokens(formula[:LONGEST_FORMULA])
    return {t.text for i, t in enumerate(tokens) if t.kind == "name" and tokens[i + 1].text != "("}


def parse(
    formula: str, variables: Mapping[str, Expression], functions: Mapping[str, Function] = FUNCTIONS
) -> Expression:
    """A variable with several rows is a vector, whose elements count from 1."""
    if len(formula) > LONGEST_FORMULA:
        raise FormulaError(f"is longer than {LONGEST_FORMULA} characters; give its parts names of their own")
    return _Parser(formula, variables, functions).whole()


def suggestion(name: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    names = list(known)
    by_case = {other.lower(): other for other in names}
    if close := difflib.get_close_matches(name.lower()[:100], by_case, n=1, cutoff=0.7):
        return f"did you mean {by_case[close[0]]!r}?"
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(names[:25]) + (", ..." if len(names) > 25 else "")


def _tokens(formula: str) -> list[_Token]:
    plain = formula.translate(_TYPOGRAPHIC)
    found = [_Token(str(m.lastgroup), m.group(), m.start() + 1) for m in _TOKEN.finditer(plain)]
    return [*found, _Token("end", "", len(formula) + 1)]


class _Parser:
    def __init__(
        self, formula: str, variables: Mapping[str, Expression], functions: Mapping[str, Function]
    ) -> None:
        self._pending = _tokens(formula)[::-1]
        self._variables, self._functions = variables, functions
        self._depth = 0

    def whole(self) -> Expression:
        expression = self._either()
        if self._pending[-1].kind != "end":
            self._expected("an operator (+ - * / ^)")
        for symbol in ca.symvar(expression):
            if symbol.name().startswith(_OUT_OF_RANGE):
                element = symbol.name().removeprefix(_OUT_OF_RANGE)
                raise FormulaError(
                    f"needs {element}, which does not exist; give that end with if(i == 1, ..., ...)"
                )
        return expression

    def _either(self) -> Expression:
        found = self._both()
        while self._take("or"):
            found = ca.logic_or(found, self._both())
        return found

    def _both(self) -> Expression:
        found = self._negated()
        while self._take("and"):
            found = ca.logic_and(found, self._negated())
        return found

    def _negated(self) -> Expression:
        count = 0
        while "not" not in self._variables and self._take("not"):
            count += 1
        return functools.reduce(lambda value, _: ca.logic_not(value), range(count), self._comparison())

    def _comparison(self) -> Expression:
        left, links = self._sum(), []
        while symbol := self._take(*_COMPARISONS):
            links.append(_COMPARISONS[symbol](left, left := self._sum()))
        return functools.reduce(ca.logic_and, links) if links else left

    def _sum(self) -> Expression:
        total = self._product()
        while symbol := self._take(*_SUMS):
            total = _SUMS[symbol](total, self._product())
        return total

    def _product(self) -> Expression:
        product = self._signed()
        while symbol := self._take(*_PRODUCTS):
            product = _PRODUCTS[symbol](product, self._signed())
        return product

    def _signed(self) -> Expression:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise FormulaError(f"nests deeper than {DEEPEST_NESTING}; give its parts names of their own")
        if symbol := self._take(*_SUMS):
            value = _SUMS[symbol](0, self._signed())
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = corners.power(value, self._signed())
        self._depth -= 1
        if value.is_constant() and not math.isfinite(float(value)):
            raise FormulaError("holds a number that is not finite; check its constants")
        return value

    def _atom(self) -> Expression:
        if self._take("("):
            inner = self._either()
            self._close()
            return inner
        if self._pending[-1].kind not in ("number", "name"):
            self._expected("a number, a name or '('")
        token = self._pending.pop()
        if token.kind == "number":
            return ca.SX(float(token.text))
        if self._take("("):
            return self._call(token.text)
        if token.text in self._variables:
            return self._variable(token.text)
        if token.text == "pi":
            return ca.SX(math.pi)
        raise FormulaError(f"{token.text!r} is not defined; {suggestion(token.text, self._variables)}")

    def _variable(self, name: str) -> Expression:
        value = self._variables[name]
        if not self._take("["):
            if value.numel() > 1:
                raise FormulaError(f"{name} is a vector; name an element, as in {name}[1], or take its sum()")
            return value
        index = self._sum()
        self._close("]")
        if value.numel() == 1 or not (index.is_constant() and float(index).is_integer()):
            raise FormulaError(
                f"{name}[...] needs a vector and a whole number, such as c[i - 1]; give {name} a `size`"
            )
        number = int(float(index))
        return (
            value[number - 1]
            if 1 <= number <= value.numel()
            else ca.SX.sym(f"{_OUT_OF_RANGE}{name}[{number}]")
        )

    def _call(self, name: str) -> Expression:
        if name in _OF_A_VECTOR and name not in self._functions:
            if self._pending[-1].text not in self._variables:
                self._expected("the name of a vector")
            vector = self._variables[self._pending.pop().text]
            self._close()
            return _OF_A_VECTOR[name](vector)
        if name not in self._functions:
            raise FormulaError(f"{name!r} is not a function; {suggestion(name, self._functions)}")
        arguments = [self._either()]
        while self._take(","):
            arguments.append(self._either())
        self._close()
        evaluate, fewest, most = self._functions[name]
        if not fewest <= len(arguments) <= most:
            count = f"{fewest} or {most}" if most > fewest else fewest
            raise FormulaError(f"{name}() has {len(arguments)} arguments; give it {count}")
        return evaluate(*arguments)

    def _close(self, bracket: str = ")") -> None:
        if not self._take(bracket):
            self._expected(f"'{bracket}'")

    def _take(self, *symbols: str) -> str | None:
        return self._pending.pop().text if self._pending[-1].text in symbols else None

    def _expected(self, what: str) -> NoReturn:
        token = self._pending[-1]
        found = repr(token.text) if token.text else "the end"
        raise FormulaError(f"expected {what} at character {token.position}, but found {found}")
