import math

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.models.expressions import FormulaError, parse

VARIABLES = {"x": ca.SX(2.0), "lambda": ca.SX(3.0), "exp": ca.SX(5.0)}


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("1 + 2*3 - 8/4/2", 6),
        ("10 - 3 - 2", 5),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x**-1", 0.5),
        ("2*x^2 + 1", 9),
        ("1.5e-1 + .5 + 2. + 1E1", 12.65),
        ("lambda * (x +\n 1)", 9),
        ("exp(x) * exp", 5 * math.exp(2)),
        ("min(x, 1) + max(x, 1) + abs(-x) + sqrt(4) + log10(100) + log(1)", 9),
        ("sin(pi/2) + cos(0) + tan(0) + tanh(0)", 2),
        ("if(x > 1, 10, 20) + if(x <= 1, 1, 2) + (x >= 2) + (x < 2)", 13),
        ("+".join(["x"] * 1900), 3800),
    ],
    ids=lambda value: str(value)[:30],
)
def test_formulas_mean_what_an_engineer_expects(formula, value):
    assert float(parse(formula, VARIABLES)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "found the end"),
        ("X + 1", "did you mean 'x'"),
        ("2 x", "operator .* at character 3"),
        ("(x + 1", r"expected '\)'"),
        ("1,5 * x", "found ','"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("min(x)", "give it 2"),
        ("x.__class__", "found '.'"),
        ("__import__('os')", "not a function"),
        ("[x for x in x]", r"found '\['"),
        ("9^9^9^9", "not finite"),
        ("1e999", "not finite"),
        ("(" * 500 + "x" + ")" * 500, "nests deeper"),
        ("-" * 3000 + "x", "nests deeper"),
        ("x+" * 3000, "longer than"),
    ],
    ids=lambda value: value[:30],
)
def test_anything_else_is_refused_with_a_reason(formula, message):
    with pytest.raises(FormulaError, match=message):
        parse(formula, VARIABLES)


@given(st.lists(st.sampled_from([*"x1.e()+-*/^,<= '²", "if", "min", "exp"]), max_size=12).map("".join))
def test_no_text_escapes_as_another_error(formula):
    try:
        expression = parse(formula, VARIABLES)
    except FormulaError:
        return
    assert expression.is_scalar()
