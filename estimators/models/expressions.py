"""Parses one typed formula into a CasADi expression. The text is never run as code.

comparison = sum [("<" | "<=" | ">" | ">=") sum]
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import difflib
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, NoReturn

import casadi as ca

from estimators.interface import Expression

LONGEST_FORMULA = 4000
DEEPEST_NESTING = 40

_FUNCTIONS: dict[str, tuple[int, Callable[..., Expression]]] = {
    "abs": (1, ca.fabs),
    "sqrt": (1, ca.sqrt),
    "exp": (1, ca.exp),
    "log": (1, ca.log),
    "log10": (1, ca.log10),
    "sin": (1, ca.sin),
    "cos": (1, ca.cos),
    "tan": (1, ca.tan),
    "tanh": (1, ca.tanh),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "if": (3, ca.if_else),
}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SUMS = {"+": operator.add, "-": operator.sub}
_PRODUCTS = {"*": operator.mul, "/": operator.truediv}
_TYPOGRAPHIC = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{MULTIPLICATION SIGN}·", "--**")  # as pasted
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*)"
    r"|(?P<symbol>\*\*|<=|>=|\S)"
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


def parse(formula: str, variables: Mapping[str, Expression]) -> Expression:
    if len(formula) > LONGEST_FORMULA:
        raise FormulaError(f"is longer than {LONGEST_FORMULA} characters; give its parts names of their own")
    return _Parser(formula, variables).whole()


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
    def __init__(self, formula: str, variables: Mapping[str, Expression]) -> None:
        self._pending = _tokens(formula)[::-1]
        self._variables = variables
        self._depth = 0

    def whole(self) -> Expression:
        expression = self._comparison()
        if self._pending[-1].kind != "end":
            self._expected("an operator (+ - * / ^)")
        return expression

    def _comparison(self) -> Expression:
        left = self._sum()
        symbol = self._take(*_COMPARISONS)
        return _COMPARISONS[symbol](left, self._sum()) if symbol else left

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
                value = value ** self._signed()
        self._depth -= 1
        if value.is_constant() and not math.isfinite(float(value)):
            raise FormulaError("holds a number that is not finite; check its constants")
        return value

    def _atom(self) -> Expression:
        if self._take("("):
            inner = self._comparison()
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
            return self._variables[token.text]
        if token.text == "pi":
            return ca.SX(math.pi)
        raise FormulaError(f"{token.text!r} is not defined; {suggestion(token.text, self._variables)}")

    def _call(self, name: str) -> Expression:
        if name not in _FUNCTIONS:
            raise FormulaError(f"{name!r} is not a function; {suggestion(name, _FUNCTIONS)}")
        arguments = [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._close()
        count, function = _FUNCTIONS[name]
        if len(arguments) != count:
            raise FormulaError(f"{name}() has {len(arguments)} arguments; give it {count}")
        return function(*arguments)

    def _close(self) -> None:
        if not self._take(")"):
            self._expected("')'")

    def _take(self, *symbols: str) -> str | None:
        return self._pending.pop().text if self._pending[-1].text in symbols else None

    def _expected(self, what: str) -> NoReturn:
        token = self._pending[-1]
        found = repr(token.text) if token.text else "the end"
        raise FormulaError(f"expected {what} at character {token.position}, but found {found}")
