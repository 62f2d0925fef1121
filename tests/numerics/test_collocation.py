from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyomo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.collocation.estimator import CollocationEstimator
from estimators.collocation.translation import Translation
from estimators.losses import LOSS_NAMES, Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.models.expressions import parse
from tests.numerics import plants
from tests.numerics.plants import deviations, estimates, means, run_of, state, typed

A, B = ca.SX.sym("a"), ca.SX.sym("b")
FORMULAS = [
    "min(a, b) - max(a, 2*b) + abs(a)",
    "if(a > b, a^2, -b) + if(a, 1, 2)",
    "(a <= b) + 2*(a < b) + 4*(a >= 0)",
    "sin(a)*cos(b) + tan(a/9) + tanh(b) + exp(a) + 1/(1 + b^2)",
    "sqrt(a^2 + 1) + log(b^2 + 1) + log10(a^2 + 2) + (a^2 + 1)^b + (b^2 + 1)^0.3",
]
EXPRESSIONS = [parse(formula, {"a": A, "b": B}) for formula in FORMULAS]
EXPRESSIONS += [Loss(name).penalty_and_weight(A + B)[0] for name in LOSS_NAMES]
NUMBERS = st.integers(-40, 40).map(lambda n: n / 8)


@given(a=NUMBERS, b=NUMBERS)
def test_every_formula_and_loss_means_the_same_in_pyomo(a, b):
    model = pyomo.ConcreteModel()
    model.shared, model.given = pyomo.Expression(pyomo.Any), pyomo.Var([0, 1], initialize={0: a, 1: b})
    function = ca.Function("all", [A, B], [ca.vertcat(*EXPRESSIONS)])
    (translated,) = Translation(function, model.shared)([model.given[0]], [model.given[1]])
    assert [pyomo.value(value) for value in translated] == pytest.approx(function(a, b).full().ravel())


@pytest.mark.parametrize("loss", ["least_squares", "fair", "welsch"])
def test_it_checks_the_fast_path_where_both_are_a_plain_fit(loss):
    """No noise, a vague prior and a window that holds every sample: collocation against shooting."""
    rates = [(state("a", 1.0, 1e3), "0.2*u - 0.3*a*b"), (state("b", 0.5, 1e3), "0.1*a^2 - 0.2*b")]
    system = typed(rates, {"a": 0.01, "b": 0.02}, inputs=["u"], substeps=8)
    _, samples = run_of(system, 9)
    samples[5].readings[0] += 0.08
    fast = estimates(system, MovingHorizonEstimator(system, Loss(loss), 8, tolerance=1e-6), samples)
    paper = estimates(system, CollocationEstimator(system, Loss(loss), 8, hold_all=False), samples)
    assert np.abs((means(paper) - means(fast)) / deviations(fast)).max() < 1e-3


def test_it_follows_a_refill_though_it_has_no_disturbance():
    system = plants.constant(0.01, noise=1e-4)
    samples = plants.samples_of(system, [0.0] * 8 + [5.0] * 4)
    samples[8] = replace(samples[8], process_variance=np.array([25.0]))
    found = means(estimates(system, CollocationEstimator(system, Loss("welsch"), 5), samples))
    assert found[8:, 0] == pytest.approx(5.0, abs=1e-3)
