"""What every estimator must do, on every kind of model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from estimators.collocation.estimator import CollocationEstimator
from estimators.interface import Failure
from estimators.models.system import Sensor, System
from gateway.engine.tasks import Request, answer
from gateway.service.store import states
from gateway.site.estimator_kinds import ESTIMATORS, estimator_table
from gateway.site.estimator_kinds.common import Plant
from tests.numerics import plants
from tests.numerics.plants import deviations, estimates, means, run_of, samples_of, state, typed

pytestmark = pytest.mark.slow

# As `[estimator]` has them. `ags_ekf` and `emhe` are other names for the first two.
SETTINGS = {
    "ekf": {"kind": "ekf"},
    "mhe-compiled": {},
    "mhe-interpreted": {"compile": False},
    "mhe-ipopt": {"backend": "ipopt"},
    "pyomo": {"kind": "pyomo"},
    "kf": {"kind": "kf"},
    "kf-printed": {"kind": "kf", "as_printed": True},
    "ukf": {"kind": "ukf"},
    "constrained_ags_ekf": {"kind": "constrained_ags_ekf"},
    "gsf": {"kind": "gsf"},
    "gsf-printed": {"kind": "gsf", "as_printed": True},
    "agsf": {"kind": "agsf"},
    "particle": {"kind": "particle"},
    "mhe-arrival-constrained": {"arrival": "constrained_ags_ekf"},
    "mhe-arrival-particle": {"arrival": "particle"},
    "mhe-swarm": {"backend": "swarm", "horizon": 1, "swarm_iterations": 5},
    "rls": {"kind": "rls"},
    "dae_ekf-1": {"kind": "dae_ekf", "variant": 1},
    "dae_ekf-2": {"kind": "dae_ekf"},
    "rmhe-sensors": {"kind": "rmhe"},
    "rmhe-process": {"kind": "rmhe", "adapt": "process"},
    "rmhe-printed": {"kind": "rmhe", "as_printed": True},
}
# They publish the mean of a distribution that the bounds cut off, which lies inside them.
AVERAGING = ("constrained_ags_ekf", "particle")
# Without the log-determinant it takes every sensor to be six times as noisy, as the thesis found.
PRINTED_FAILS = {
    *(
        f"test_without_readings_it_follows_the_model[{s}-rmhe-printed]"
        for s in ("oscillator", "line", "tank")
    ),
    "test_a_late_reading_gives_what_an_on_time_one_would[tank-rmhe-printed]",
    "test_estimates_keep_to_their_bounds[rmhe-printed]",
    "test_estimates_keep_to_the_constraints[rmhe-printed]",
    "test_an_equality_holds[rmhe-printed]",
    "test_a_bias_is_found_as_an_unknown[rmhe-printed]",
}


@pytest.fixture(params=SETTINGS)
def setting(request):
    if request.node.name in PRINTED_FAILS:
        request.applymarker(pytest.mark.xfail(reason="as printed, it hardly heeds its sensors", strict=True))
    if request.param == "mhe-swarm" and request.node.callspec.params.get("system") in ("line", "tank"):
        pytest.skip("a swarm takes minutes on these")
    return request.param


@pytest.fixture
def make(setting, request):
    table = estimator_table({"horizon": 4} | SETTINGS[setting])
    compiled = table.kind in ("mhe", "rmhe") and table.compile and table.backend == "fast"
    compiler = request.getfixturevalue("compiler") if compiled else None

    def made(system, noise=None):
        needed = 60 if table.backend == "swarm" else 200 if noise else max(5 * len(system.states), 10)
        return table.model_copy(update={"particles": needed}).recipe(Plant(system, noise, compiler))()

    return made


@pytest.fixture
def close(setting):
    """In standard deviations. A swarm only comes near the minimum."""
    return 0.7 if setting == "mhe-swarm" else 0.01


@pytest.fixture(scope="module", params=["oscillator", "line", "tank", "stiff"])
def system(request):
    return getattr(plants, request.param)()


def test_every_kind_is_under_contract():
    assert {type(estimator_table(keys)).__base__ for keys in SETTINGS.values()} == set(ESTIMATORS.tables)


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


def test_a_wild_reading_counts_as_an_absent_one(make, system, close):
    (_, samples), estimator = run_of(system, 18), make(system)
    absent = estimates(system, estimator, with_reading(samples, 12, np.nan))
    for wild in (np.inf, 1e3, -1e300):
        spoilt = estimates(system, estimator, with_reading(samples, 12, wild))
        assert np.abs((means(spoilt) - means(absent)) / deviations(absent)).max() < close, wild


def test_without_readings_it_follows_the_model(make, system, close):
    _, samples = run_of(system, 20)
    samples[10:] = [replace(s, readings=np.full_like(s.readings, np.nan)) for s in samples[10:]]
    outcomes = estimates(system, make(system), samples)
    predicted = system.advance(outcomes[-2].mean, samples[-1].mean_inputs, 1.0).full().ravel()
    assert np.abs((outcomes[-1].mean - predicted) / deviations(outcomes)[-1]).max() < close
    assert np.trace(outcomes[-1].covariance) > np.trace(outcomes[9].covariance)


def test_a_restored_estimator_goes_on_identically(make, system):
    _, samples = run_of(system, 16)
    original, twin = make(system), make(pickle.loads(pickle.dumps(system)))
    estimates(system, original, samples[:8])
    saved = states.decode(states.encode(original.save()))
    expected = [original.step(sample) for sample in samples[8:]]
    twin.restore(saved)
    assert np.array_equal(means([twin.step(sample) for sample in samples[8:]]), means(expected))


def test_a_late_reading_gives_what_an_on_time_one_would(make, system, close):
    _, samples = run_of(system, 16)
    on_time = estimates(system, make(system), samples)
    estimator = make(system)
    before = estimates(system, estimator, with_reading(samples, 12, np.nan)[:15])
    late = answer(estimator, Request(samples[12:], before[11], in_step=True)).outcome
    allowed = 1.0 if isinstance(estimator, CollocationEstimator) else close  # its window starts again
    assert np.abs((late.mean - on_time[-1].mean) / deviations(on_time)[-1]).max() < allowed


def test_a_noiseless_ramp_shows_no_lag(make):
    ramp = typed([(state("x", sigma=5.0), "v"), (state("v", sigma=5.0), "0")], {"x": 0.01})
    outcomes = estimates(ramp, make(ramp), samples_of(ramp, 2.0 * np.arange(30)))
    assert means(outcomes)[-1] == pytest.approx([58.0, 2.0], abs=0.01)


def test_estimates_keep_to_their_bounds(make, setting):
    system = plants.constant(0.5, value=0.5, noise=0.1, bounds=(0.0, 1.0))
    found = means(estimates(system, make(system), samples_of(system, [-0.6] * 20 + [1.3] * 40)))
    assert (found.min(), found.max()) == pytest.approx((0.0, 1.0), abs=0.25 if setting in AVERAGING else 1e-4)
    assert found.min() >= 0.0
    assert found.max() <= 1.0


def test_estimates_keep_to_the_constraints(make, setting):
    if setting == "pyomo":
        pytest.skip("the site file refuses it")
    pair = plants.pair("a + b <= 1", "a^2 <= 4*b")
    found = means(estimates(pair, make(pair), samples_of(pair, [[0.75, 0.55]] * 15 + [[0.7, 0.0]] * 25)))
    assert (found.sum(axis=1) <= 1 + 1e-6).all()
    assert (found[:, 0] ** 2 <= 4 * found[:, 1] + 1e-6).all()
    allowed = 0.1 if setting in AVERAGING else 0.02
    assert found[14] == pytest.approx([0.6, 0.4], abs=allowed)
    assert found[-1] == pytest.approx([0.663, 0.110], abs=allowed)


def test_described_noise_leaves_no_bias_and_survives_a_restore(make, setting):
    if setting == "pyomo":
        pytest.skip("the site file refuses it")
    system, noise, truth, samples = plants.offset_run(60)
    original, twin = make(system, noise), make(system, pickle.loads(pickle.dumps(noise)))
    outcomes = estimates(system, original, samples[:45])
    twin.restore(states.decode(states.encode(original.save())))
    outcomes += [original.step(sample) for sample in samples[45:]]
    assert np.array_equal(means([twin.step(sample) for sample in samples[45:]]), means(outcomes[45:]))
    scores = (means(outcomes) - truth) / deviations(outcomes)
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.4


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


def test_an_equality_holds(make, setting):
    if setting == "pyomo":
        pytest.skip("the site file refuses it")
    pair = plants.pair("a + b == 0.8")
    found = means(estimates(pair, make(pair), samples_of(pair, [[0.7, 0.3]] * 20)))
    assert found.sum(axis=1) == pytest.approx(0.8, abs=1e-6)
    assert found[-1] == pytest.approx([0.6, 0.2], abs=0.1)


def test_a_bias_is_found_as_an_unknown(make):
    model = plants.constant(0.1, value=1.0).model.with_parameters([state("bias", sigma=1.0)])
    system = System(model, [Sensor("sound", "x", 0.1), Sensor("off", "x", 0.1, bias="bias")], 1.0)
    found = means(estimates(system, make(system), samples_of(system, [[1.2, 1.7]] * 20)))
    assert found[-1] == pytest.approx([1.2, 0.5], abs=0.02)
