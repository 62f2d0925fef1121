"""Inequalities between a model's variables, typed as text."""

import re
from collections.abc import Mapping

from estimators.interface import Expression
from estimators.models.expressions import FormulaError, parse

_SIGNS = str.maketrans({"\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="})


def excesses(formula: str, variables: Mapping[str, Expression]) -> list[Expression]:
    """What must not be positive: one for `a <= b`, and two for `a <= b <= c`."""
    formula, depth, signs = formula.translate(_SIGNS), 0, []
    for match in re.finditer(r"[()]|[<>]=?", formula):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if not depth and match[0] != ")":
            signs.append(match)
    if not 1 <= len(signs) <= 2:
        raise FormulaError('is not an inequality; write it like "a + b <= 1" or "0 <= a - b <= 5"')
    starts, ends = [0, *(sign.end() for sign in signs)], [*(sign.start() for sign in signs), len(formula)]
    # The padding keeps the positions in messages true.
    sides = [
        parse(" " * start + formula[start:end], variables) for start, end in zip(starts, ends, strict=True)
    ]
    return [(sides[n] - sides[n + 1]) * (1 if sign[0][0] == "<" else -1) for n, sign in enumerate(signs)]
