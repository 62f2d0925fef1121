from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Failure
from estimators.losses import LOSS_NAMES, Loss
from estimators.mhe.bounds import BoundedStep
from estimators.mhe.estimator import MovingHorizonEstimator
from tests.numerics import plants
from tests.numerics.plants import deviations, estimates, means, run_of, samples_of, state, typed

SQUARES = Loss("least_squares")
REDESCENDING = ["welsch", "lorentzian", "hampel"]


def kalman_filter(system, samples):
    """A textbook filter on the exact discretisation, sharing nothing with the product."""
    exact = scipy.linalg.expm(np.block([[plants.OSCILLATOR, np.array([[0], [1], [0]])], [np.zeros((1, 4))]]))
    a, b = exact[:3, :3], exact[:3, 3:]
    x, p = np.zeros(3), np.diag(system.initial_variance)
    for k, sample in enumerate(samples):
        if k:
            x, p = a @ x + b @ sample.inputs, a @ p @ a.T + np.diag(system.noise_variance)
        present = np.isfinite(sample.readings)
        c, r = np.eye(3)[[0, 2]][present], np.diag(system.sigmas[present] ** 2)
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
        x = x + gain @ (sample.readings[present] - c @ x)
        p = (np.eye(3) - gain @ c) @ p @ (np.eye(3) - gain @ c).T + gain @ r @ gain.T
        yield x, p


def with_gaps(samples):
    random = np.random.default_rng(1)
    return [replace(s, readings=np.where(random.random(2) < 0.2, np.nan, s.readings)) for s in samples]


def assert_is_kalman(system, estimator):
    samples = with_gaps(run_of(system, 50)[1])
    outcomes = estimates(system, estimator, samples)
    for outcome, (mean, covariance) in zip(outcomes, kalman_filter(system, samples), strict=True):
        assert outcome.mean == pytest.approx(mean, abs=1e-6)
        assert outcome.covariance == pytest.approx(covariance, abs=1e-6)


@pytest.mark.parametrize("noise", [(0.02, 0.05, 0.01), (0, 0.05, 0), (1e-12, 1e-9, 0), (0, 0, 0)])
@pytest.mark.parametrize("horizon", [1, 5, 60])
@pytest.mark.parametrize("compiled", [True, False])
def test_linear_least_squares_is_the_kalman_filter(request, noise, horizon, compiled):
    system, compiler = plants.oscillator(noise), request.getfixturevalue("compiler") if compiled else None
    estimator = MovingHorizonEstimator(system, SQUARES, horizon, compiler=compiler)
    assert estimator.compiled == compiled
    assert_is_kalman(system, estimator)


def test_so_is_the_ipopt_back_end():
    system = plants.oscillator((0, 0.05, 0))
    assert_is_kalman(system, MovingHorizonEstimator(system, SQUARES, 3, backend="ipopt"))


def test_so_is_the_least_squares_ekf():
    system = plants.oscillator()
    assert_is_kalman(system, ExtendedKalmanFilter(system, SQUARES))


def assert_back_ends_agree(system, samples, loss, horizon):
    """Two whole runs, each with its own arrival costs."""
    fast = estimates(system, MovingHorizonEstimator(system, loss, horizon, tolerance=1e-5), samples)
    general = estimates(system, MovingHorizonEstimator(system, loss, horizon, backend="ipopt"), samples)
    assert np.abs((means(fast) - means(general)) / deviations(fast)).max() < 2e-3
    assert deviations(fast) == pytest.approx(deviations(general), rel=1e-3)
    return means(fast)


@pytest.mark.parametrize("loss", LOSS_NAMES)
def test_the_back_ends_agree_through_an_outlier_and_a_drift(loss):
    system = plants.line()
    _, samples = run_of(system, 70)
    samples[25].readings[2] += 5.0
    for k in range(45, 70):
        samples[k].readings[3] += min(k - 45, 10) * 0.002
    assert_back_ends_agree(system, samples, Loss(loss), 10)


def bounded_chain(noise):
    rates = [
        (state("a", 0.2, 0.5, noise, bounds=(0.0, 0.6)), "-0.1*a*abs(a) - 0.02*a"),
        (state("b", 0.2, 0.5, noise, bounds=(0.0, np.inf)), "0.1*a - 0.3*b"),
    ]
    return typed(rates, {"a": 0.3, "b": 0.2})


@pytest.mark.parametrize("noise", [0.1, 1e-3])
@pytest.mark.parametrize("loss", ["least_squares", "huber", "welsch"])
def test_the_back_ends_agree_on_active_bounds(loss, noise):
    system, random = bounded_chain(noise), np.random.default_rng(2)
    readings = np.c_[np.linspace(0.9, -0.7, 50), np.full(50, -0.1)] + 0.1 * random.standard_normal((50, 2))
    found = assert_back_ends_agree(system, samples_of(system, readings), Loss(loss), 8)
    assert found[:, 0].max() == pytest.approx(0.6, abs=1e-6)
    assert found[:, 1].min() == pytest.approx(0.0, abs=1e-6)


@pytest.mark.parametrize("method", ["active set", "interior point"])
@given(seed=st.integers(0, 10_000), noise=st.sampled_from([1e-3, 0.05, 1.0]))
def test_a_bounded_window_is_the_bounded_least_squares_fit(compiler, method, seed, noise):
    system = plants.constant(0.3, value=0.1, sigma=2.0, noise=noise, bounds=(-0.2, 0.3))
    readings = np.random.default_rng(seed).normal(0, 0.8, 9)
    estimator = MovingHorizonEstimator(system, SQUARES, 8, compiler=compiler, tolerance=1e-5)
    with pytest.MonkeyPatch.context() as patch:
        if method == "interior point":
            patch.setattr(BoundedStep, "_active_set", lambda *_: False)
        estimates(system, estimator, samples_of(system, readings))
    rows = np.vstack([np.eye(9)[:1] / 2.0, np.diff(np.eye(9), axis=0) / noise, np.eye(9) / 0.3])
    targets = np.r_[0.1 / 2.0, np.zeros(8), readings / 0.3]
    best = scipy.optimize.lsq_linear(rows, targets, bounds=(-0.2, 0.3), method="bvls", tol=1e-14).x
    assert estimator.window.states.ravel() == pytest.approx(best, abs=1e-5)


def test_a_noiseless_state_rests_on_its_bound_and_leaves_it_again():
    system = plants.constant(1.0, sigma=100.0, bounds=(0.0, np.inf))
    readings = [-1.0] * 30 + [3.0] * 30
    found = means(
        estimates(system, MovingHorizonEstimator(system, SQUARES, 10), samples_of(system, readings))
    )
    assert found[:, 0] == pytest.approx(np.maximum(np.cumsum(readings) / np.arange(1, 61), 0), abs=1e-4)


def test_bounds_that_the_model_cannot_keep_are_a_failure():
    system = typed([(state("x", 1.0, 0.0, bounds=(0.0, 2.0)), "-5")], {"x": 0.1})
    estimator, samples = MovingHorizonEstimator(system, SQUARES, 3), samples_of(system, [1.0, 0.0])
    estimates(system, estimator, samples[:1])
    assert "bounds" in estimator.step(samples[1]).reason


def test_running_out_of_iterations_is_a_failure():
    system = plants.constant(0.1)
    estimator = MovingHorizonEstimator(system, SQUARES, 3, max_iterations=1)
    assert isinstance(estimator.step(samples_of(system, [1.0])[0]), Failure)


@pytest.mark.parametrize("backend", ["fast", "ipopt"])
@pytest.mark.parametrize("loss", REDESCENDING)
class TestRedescendingLossesFindTheGoodMinimum:
    def found(self, system, readings, loss, backend):
        estimator = MovingHorizonEstimator(system, Loss(loss), 10, backend=backend)
        return means(estimates(system, estimator, samples_of(system, readings)))[:, 0]

    def test_from_a_guess_a_hundred_sensor_sigmas_away(self, loss, backend):
        assert self.found(plants.constant(0.01), [1.0] * 3, loss, backend) == pytest.approx(1.0, abs=1e-3)

    def test_from_a_guess_six_of_its_own_sigmas_away(self, loss, backend):
        assert self.found(plants.constant(0.01), [6.0] * 12, loss, backend)[-1] == pytest.approx(
            6.0, abs=1e-3
        )

    def test_when_the_first_reading_is_the_outlier(self, loss, backend):
        found = self.found(plants.constant(0.01), [-0.5] + [1.0] * 20, loss, backend)
        assert found[2:] == pytest.approx(1.0, abs=1e-3)

    def test_after_a_real_step_that_the_noise_allows(self, loss, backend):
        found = self.found(plants.constant(0.01, noise=0.2), [0.0] * 15 + [1.0] * 8, loss, backend)
        assert found[-3:] == pytest.approx(1.0, abs=1e-3)

    def test_but_not_after_one_that_it_does_not(self, loss, backend):
        found = self.found(plants.constant(0.01, noise=1e-4), [0.0] * 15 + [1.0] * 30, loss, backend)
        assert found == pytest.approx(0.0, abs=1e-3)


@pytest.mark.parametrize("kind", ["ekf", "compiled", "interpreted"])
def test_the_covariance_stays_positive_definite_when_ill_conditioned(request, kind):
    """The prior is 1e18 times as vague as the sensor, and only the last state has noise."""
    rates = [(state("x", sigma=1e5), "v"), (state("v", sigma=1e2), "a"), (state("a", noise=1e-7), "0")]
    system = typed(rates, {"x": 1e-4})
    compiler = request.getfixturevalue("compiler") if kind == "compiled" else None
    estimator = MovingHorizonEstimator(system, SQUARES, 2, compiler=compiler)
    truth, samples = run_of(system, 2000)
    outcomes = estimates(
        system, ExtendedKalmanFilter(system, SQUARES) if kind == "ekf" else estimator, samples
    )
    for outcome, deviation in zip(outcomes, deviations(outcomes), strict=True):
        assert np.linalg.eigvalsh(outcome.covariance / np.outer(deviation, deviation)).min() > 0
    assert np.abs((means(outcomes) - truth) / deviations(outcomes)).max() < 5


def test_an_unstable_model_is_estimated_over_a_long_horizon():
    """Errors grow twentyfold a sample, so rolling the model out over the window would overflow the digits."""
    system = typed([(state("x", noise=0.01), "3*x")], {"x": 0.1})
    samples = samples_of(system, np.random.default_rng(0).normal(0, 0.1, 60))
    mhe = estimates(system, MovingHorizonEstimator(system, SQUARES, 30), samples)
    ekf = estimates(system, ExtendedKalmanFilter(system, SQUARES), samples)
    assert means(mhe) == pytest.approx(means(ekf), abs=1e-6)
