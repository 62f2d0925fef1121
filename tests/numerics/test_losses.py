import math
from typing import get_args

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.losses import LOSS_NAMES, Loss
from gateway.site.estimator_kinds.common import LossTable

# Liu et al., equations 3 to 6, each divided by its curvature at zero; Huber's and Hampel's usual forms.
PUBLISHED = {
    "least_squares": lambda r: r**2 / 2,
    "fair": lambda r, c=1.4: 2 * c**2 * (r / c - math.log(1 + r / c)) / 2,
    "logistic": lambda r, c=0.602: (2 * math.log((1 + math.exp(r / c)) / 2) - r / c) * 2 * c**2,
    "welsch": lambda r, c=2.98: c**2 / 2 * (1 - math.exp(-((r / c) ** 2))),
    "lorentzian": lambda r, c=2.6: (1 - 1 / (1 + r**2 / (2 * c**2))) * c**2,
    "huber": lambda r, c=1.345: r**2 / 2 if r < c else c * r - c**2 / 2,
    "hampel": lambda r, a=1.35, b=2.7, c=5.4: (
        r**2 / 2
        if r < a
        else a * r - a**2 / 2
        if r < b
        else a * b - a**2 / 2 + (c - b) * a / 2 * (1 - (max(c - r, 0) / (c - b)) ** 2)
    ),
}


def evaluate(name, residual, constant=None):
    return [float(term) for term in Loss(name, constant).penalty_and_weight(ca.SX(residual))]


@pytest.mark.parametrize("name", LOSS_NAMES)
@given(residual=st.floats(-30, 30))
def test_the_penalty_is_the_published_one_and_the_weight_its_slope(name, residual):
    penalty, weight = evaluate(name, residual)
    assert penalty == pytest.approx(PUBLISHED[name](abs(residual)), abs=1e-9)
    slope = (evaluate(name, residual + 1e-5)[0] - evaluate(name, residual - 1e-5)[0]) / 2e-5
    assert weight * residual == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("name", LOSS_NAMES)
@pytest.mark.parametrize("constant", [None, 0.5])
def test_sigma_means_the_same_under_every_loss(name, constant):
    assert evaluate(name, 0.0, constant) == [0.0, 1.0]
    assert evaluate(name, 1e-4, constant)[0] == pytest.approx(0.5e-8, rel=1e-3)


@pytest.mark.parametrize("name", LOSS_NAMES)
def test_only_redescending_losses_ignore_a_huge_error(name):
    penalty, weight = evaluate(name, 1e12)
    assert math.isfinite(penalty)
    assert (weight * 1e12 < 1e-6) == Loss(name).redescending


def test_the_site_file_offers_every_loss():
    assert set(get_args(LossTable.model_fields["loss"].annotation)) == set(LOSS_NAMES)
