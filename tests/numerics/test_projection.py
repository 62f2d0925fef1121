import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from estimators.projection import Projection


@given(st.integers(0, 10_000), st.floats(-6, 6))
def test_the_change_meets_the_conditions_of_a_minimum(seed, magnitude):
    random = np.random.default_rng(seed)
    root = random.standard_normal((4, 4)) * 10 ** random.uniform(-3, 3, (4, 1))
    rows = random.standard_normal((7, 4)) @ np.linalg.inv(root)
    excesses = (rows @ root @ random.standard_normal(4) - random.uniform(size=7)) * 10**magnitude
    change = Projection().least_change(rows, excesses, root)
    if excesses.max() <= 0:
        assert change is None
        return
    left = (excesses + rows @ change) / 10**magnitude
    assert left.max() < 1e-7
    active = rows[left > -1e-7] @ root
    assert nnls(active.T, -np.linalg.solve(root, change) / 10**magnitude)[1] < 1e-6


def test_a_contradiction_has_no_solution():
    assert Projection().least_change(np.array([[1.0], [-1.0]]), np.array([1.0, 1.0]), np.eye(1)) is None


def test_what_is_known_exactly_does_not_move():
    change = Projection().least_change(np.array([[1.0, 1.0]]), np.array([0.5]), np.diag([0.0, 2.0]))
    assert change == pytest.approx([0.0, -0.5])
