"""Inequalities and equalities between a model's variables, typed as text."""

import re
from collections.abc import Mapping

from estimators.interface import Expression
from estimators.models.expressions import FormulaError, parse

_SIGNS = str.maketrans({"\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="})


def excesses(formula: str, variables: Mapping[str, Expression]) -> list[Expression]:
    """What must not be positive: one for `a <= b`, and two for `a <= b <= c` or `a == b`."""
    signs = _signs(formula := formula.translate(_SIGNS))
    if not 1 <= len(signs) <= 2 - is_equality(formula):
        raise FormulaError(
            'is not an inequality or an equality; write it like "0 <= a - b <= 5" or "a + b == 1"'
        )
    starts, ends = [0, *(sign.end() for sign in signs)], [*(sign.start() for sign in signs), len(formula)]
    # The padding keeps the positions in messages true.
    sides = [
        parse(" " * start + formula[start:end], variables) for start, end in zip(starts, ends, strict=True)
    ]
    if is_equality(formula):
        return [sides[0] - sides[1], sides[1] - sides[0]]
    return [(sides[n] - sides[n + 1]) * (1 if sign[0][0] == "<" else -1) for n, sign in enumerate(signs)]


def is_equality(formula: str) -> bool:
    return any(sign[0][0] == "=" for sign in _signs(formula))


def _signs(formula: str) -> list[re.Match[str]]:
    """Those outside any brackets."""
    depth, signs = 0, []
    for match in re.finditer(r"[()]|!=|[<>=]=?", formula):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if not depth and match[0] not in (")", "!="):
            signs.append(match)
    return signs
