"""What every estimator must do, on every kind of model."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from estimators.collocation.estimator import CollocationEstimator
from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Failure
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from gateway.cycle.stepping import Request, answer
from tests.numerics import plants
from tests.numerics.plants import deviations, estimates, means, run_of, samples_of, state, typed


@pytest.fixture(params=["ekf", "mhe-compiled", "mhe-interpreted", "mhe-ipopt", "pyomo"])
def make(request):
    if request.param == "ekf":
        return functools.partial(ExtendedKalmanFilter, loss=Loss("welsch"))
    if request.param == "pyomo":
        return functools.partial(CollocationEstimator, loss=Loss("welsch"), horizon=4)
    compiler = request.getfixturevalue("compiler") if request.param == "mhe-compiled" else None
    backend = "ipopt" if request.param == "mhe-ipopt" else "fast"
    return functools.partial(
        MovingHorizonEstimator, loss=Loss("welsch"), horizon=4, compiler=compiler, backend=backend
    )


@pytest.fixture(scope="module", params=["oscillator", "line", "tank", "stiff"])
def system(request):
    return getattr(plants, request.param)()


def with_reading(samples, index, value):
    changed = list(samples)
    changed[index] = replace(samples[index], readings=np.r_[samples[index].readings[:-1], value])
    return changed


def test_the_covariance_describes_the_error(make, system):
    truth, samples = run_of(system, 100)
    outcomes = estimates(system, make(system), samples)
    scores = ((means(outcomes) - truth) / deviations(outcomes))[10:]
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.4
    for outcome in outcomes:
        assert np.array_equal(outcome.covariance, outcome.covariance.T)
        assert np.linalg.eigvalsh(outcome.covariance).min() > -1e-14


@pytest.mark.parametrize("wild", [np.inf, 1e3, -1e300])
def test_a_wild_reading_counts_as_an_absent_one(make, system, wild):
    _, samples = run_of(system, 20)
    absent = estimates(system, make(system), with_reading(samples, 12, np.nan))
    spoilt = estimates(system, make(system), with_reading(samples, 12, wild))
    assert np.abs((means(spoilt) - means(absent)) / deviations(absent)).max() < 0.01


def test_without_readings_it_follows_the_model(make, system):
    _, samples = run_of(system, 20)
    samples[10:] = [replace(s, readings=np.full_like(s.readings, np.nan)) for s in samples[10:]]
    outcomes = estimates(system, make(system), samples)
    predicted = system.advance(outcomes[-2].mean, samples[-1].mean_inputs, 1.0).full().ravel()
    assert np.abs((outcomes[-1].mean - predicted) / deviations(outcomes)[-1]).max() < 0.01
    assert np.trace(outcomes[-1].covariance) > np.trace(outcomes[9].covariance)


def test_a_restored_estimator_goes_on_identically(make, system):
    _, samples = run_of(system, 16)
    original, twin = make(system), make(pickle.loads(pickle.dumps(system)))
    estimates(system, original, samples[:8])
    saved = original.save()
    expected = [original.step(sample) for sample in samples[8:]]
    twin.restore(saved)
    assert np.array_equal(means([twin.step(sample) for sample in samples[8:]]), means(expected))


def test_a_late_reading_gives_what_an_on_time_one_would(make, system):
    _, samples = run_of(system, 16)
    on_time = estimates(system, make(system), samples)
    estimator = make(system)
    before = estimates(system, estimator, with_reading(samples, 12, np.nan)[:15])
    late = answer(estimator, Request(samples[12:], before[11], in_step=True)).outcome
    allowed = 1.0 if isinstance(estimator, CollocationEstimator) else 0.01  # its window starts again
    assert np.abs((late.mean - on_time[-1].mean) / deviations(on_time)[-1]).max() < allowed


def test_a_noiseless_ramp_shows_no_lag(make):
    ramp = typed([(state("x", sigma=5.0), "v"), (state("v", sigma=5.0), "0")], {"x": 0.01})
    outcomes = estimates(ramp, make(ramp), samples_of(ramp, 2.0 * np.arange(30)))
    assert means(outcomes)[-1] == pytest.approx([58.0, 2.0], abs=0.01)


def test_estimates_keep_to_their_bounds(make):
    system = plants.constant(0.5, value=0.5, noise=0.1, bounds=(0.0, 1.0))
    found = means(estimates(system, make(system), samples_of(system, [-0.6] * 20 + [1.3] * 40)))
    assert (found.min(), found.max()) == pytest.approx((0.0, 1.0), abs=1e-4)
    assert found.min() >= 0.0
    assert found.max() <= 1.0


def test_a_parameter_is_estimated(make):
    system = typed(
        [(state("x", 0.0, 0.01), "gain*u - 0.5*x")],
        {"x": 0.01},
        inputs=["u"],
        parameters=[state("gain", 1.0, 0.5)],
    )
    readings = 1.4 / 0.5 * (1 - np.exp(-0.5 * np.arange(30)))
    assert means(estimates(system, make(system), samples_of(system, readings)))[-1, 1] == pytest.approx(
        1.4, abs=0.01
    )


def test_a_failure_is_a_value_and_a_reset_mends_it(make, capfd):
    system = typed([(state("x", 1.0, noise=0.1), "sqrt(u) - x")], {"x": 0.1}, inputs=["u"])
    estimator = make(system)
    good = estimates(system, estimator, samples_of(system, [1.0] * 6))[-1]
    assert isinstance(estimator.step(system.sample(np.array([-1.0]), np.array([1.0]))), Failure)
    estimator.reset(good)
    assert estimator.step(system.sample(np.array([1.0]), np.array([1.0]))).mean == pytest.approx([1.0])
    assert capfd.readouterr() == ("", "")


def test_an_algebraic_equation_without_a_root_is_a_failure(make, capfd):
    system = typed(
        [(state("x", 1.0, noise=0.1), "z - x")],
        {"x": 0.1},
        inputs=["u"],
        zeros=[(state("z", 1.0), "z^2 - u")],
    )
    estimator = make(system)
    estimates(system, estimator, samples_of(system, [1.0] * 3))
    for impossible in (-1.0, -3.3):
        assert isinstance(estimator.step(system.sample(np.array([impossible]), np.array([1.0]))), Failure)
    assert capfd.readouterr() == ("", "")
