"""Distributions, and what each estimator makes of them, against known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from estimators.analysis.linear import Linear
from estimators.analysis.observability import unseen_modes
from estimators.filters.exact import KalmanFilter, exponentials
from estimators.filters.gaussian_sum import GaussianSumFilter
from estimators.filters.particle import ParticleFilter
from estimators.filters.truncated import TruncatedFilter, truncated_moments
from estimators.filters.unscented import UnscentedKalmanFilter
from estimators.interface import Estimate
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.mhe.robust import RobustMovingHorizonEstimator
from estimators.noise.distribution import from_mixture, from_name, from_samples
from estimators.noise.mixture import Mixture
from estimators.noise.regimes import Noise, Regime, Switch
from tests.numerics import plants
from tests.numerics.plants import estimates, means, samples_of, state, typed

SQUARES = Loss("least_squares")
TWO_MODES = Mixture(np.array([0.7, 0.3]), np.array([-1.0, 4.0]), np.array([0.3, 0.5]))


def noise_of(system, disturbances=(), errors=()):
    return Noise([Regime(system.noise_variance, system.sigmas, dict(disturbances), dict(errors))])


@pytest.mark.parametrize(
    ("name", "shape", "skew"),
    [
        *((name, None, 0.0) for name in ("normal", "uniform", "triangular", "laplace")),
        ("exponential", None, 2.0),
        ("gamma", 4.0, 1.0),
        ("lognormal", 0.25, 0.778),
        ("student_t", 8.0, 0.0),
    ],
)
def test_a_named_distribution_and_its_mixture_have_the_stated_moments(name, shape, skew):
    found = from_name(name, 3.0, 0.5, shape)
    draws = found.at(stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000))
    assert (draws.mean(), draws.std()) == pytest.approx((3.0, 0.5), abs=2e-3)
    assert stats.skew(draws) == pytest.approx(skew, abs=0.02)
    assert found.mixture.moments == pytest.approx((3.0, 0.5))
    assert found.heavy_tailed == (name not in ("normal", "uniform", "triangular"))


def test_bounds_cut_a_distribution_off():
    found = from_name("normal", 0.0, 1.0, bounds=(0.0, math.inf))
    assert (found.mean, found.sigma**2) == pytest.approx((math.sqrt(2 / math.pi), 1 - 2 / math.pi), rel=1e-5)
    assert found.at(-6.0) >= 0


@pytest.mark.parametrize("rare", [0.3, 0.02])
def test_em_finds_the_components_of_recorded_samples(rare):
    truth = TWO_MODES._replace(weights=np.array([1 - rare, rare]))
    samples = from_mixture(truth).at(np.random.default_rng(0).standard_normal(5000))
    found = from_samples(samples, components=2)
    assert np.array(found.mixture) == pytest.approx(np.array(truth), abs=0.08)
    assert (found.mean, found.sigma) == pytest.approx((samples.mean(), samples.std()))


def test_a_schedule_repeats_and_a_tag_gates_it():
    switch = Switch(at=0.3, lasts=0.2, every=0.5, input=0, between=(1.0, 2.0))
    assert [k for k in range(12) if switch.is_on(k * 0.1, np.array([2.0]))] == [3, 4, 8, 9]
    assert not switch.is_on(0.3, np.array([2.1]))


@pytest.mark.parametrize("limits", [(0, math.inf), (-1, 0.5), (-math.inf, -1.5), (1.0, 1.001)])
def test_truncated_moments(limits):
    assert truncated_moments(*limits) == pytest.approx(stats.truncnorm.stats(*limits), rel=1e-3)


def test_the_constrained_filter_cuts_off_its_prediction_and_moves_what_is_correlated():
    system = typed([(state("a", bounds=(0.0, math.inf)), "0"), (state("b"), "0")], {"b": 1.0})
    estimator = TruncatedFilter(system, SQUARES)
    estimator.reset(Estimate(np.zeros(2), np.array([[1.0, 0.5], [0.5, 1.0]])))
    found = estimator.step(system.sample(np.zeros(0), np.array([np.nan])))
    assert found.mean == pytest.approx(math.sqrt(2 / math.pi) * np.array([1.0, 0.5]))
    assert found.covariance.diagonal() == pytest.approx(1 - 2 / math.pi * np.array([1.0, 0.25]))


def test_exponentials_of_a_stiff_and_singular_matrix():
    matrix = np.array([[-3e3, 2e3, 0.0], [1.0, -1.5, 0.0], [0.0, 1.0, 0.0]])
    whole = linalg.expm(np.block([[matrix, np.eye(3, 6)], [np.zeros((6, 3)), np.eye(6, k=3)]]))
    assert np.hstack(exponentials(matrix)) == pytest.approx(whole[:3], rel=1e-9, abs=1e-13)


def test_the_kalman_filter_takes_six_million_time_constants_in_one_step():
    rates = [(state("slow", 2.0), "(u - slow)/100"), (state("fast", 0.0), "1e5*(slow - fast)")]
    system = typed(rates, {"slow": 1.0}, inputs=["u"], period=60.0)
    found = estimates(system, KalmanFilter(system, SQUARES), samples_of(system, [np.nan] * 2))[1]
    assert found.mean == pytest.approx([1 + math.exp(-0.6)] * 2, rel=1e-6)
    assert found.covariance == pytest.approx(np.full((2, 2), math.exp(-1.2)), rel=1e-6)


def test_the_rank_test_counts_the_modes_that_no_sensor_sees():
    chain = np.array([[-1e5, 0.0, 0.0], [1.0, -0.01, 0.0], [0.0, 1.0, -2.0]])
    assert [unseen_modes(Linear(chain, row[None], row[None])) for row in np.eye(3)] == [2, 1, 0]


def test_the_unscented_filter_has_the_moments_of_a_square():
    system = typed([(state("x", 1.0, 0.5), "0"), (state("y", 0.0, 0.0), "x^2")], {"x": 1.0})
    found = estimates(system, UnscentedKalmanFilter(system, SQUARES), samples_of(system, [np.nan] * 2))[1]
    assert found.mean[1] == pytest.approx(1.25)
    assert found.covariance[1, 1] == pytest.approx(4 * 0.25 + 2 * 0.5**4, rel=0.1)


@pytest.mark.parametrize("where", ["sensor", "process"])
@pytest.mark.parametrize("kind", ["likeliest", "merged", "particle"])
def test_a_mixture_gives_the_posterior_of_bayes_rule(kind, where):
    system, modes = plants.constant(0.8, sigma=0.8), {0: from_mixture(TWO_MODES)}
    noise = noise_of(system, errors=modes) if where == "sensor" else noise_of(system, modes)
    if kind == "particle":
        estimator = ParticleFilter(system, SQUARES, noise, particles=20_000)
    else:
        estimator = GaussianSumFilter(system, SQUARES, noise, memory_of=kind)
    found = estimator.step(noise.applied(system.sample(np.zeros(0), np.array([3.0])), 0))

    x = np.linspace(-10, 10, 4001)
    if where == "sensor":
        density = stats.norm.pdf(x, 0, 0.8) * (stats.norm.pdf(3 - x[:, None], *TWO_MODES[1:]) @ TWO_MODES[0])
    else:
        prior = stats.norm.pdf(x[:, None], TWO_MODES.means, np.hypot(TWO_MODES.sigmas, 0.8)) @ TWO_MODES[0]
        density = prior * stats.norm.pdf(3, x, 0.8)
    mean = np.average(x, weights=density)
    expected = mean, math.sqrt(np.average((x - mean) ** 2, weights=density))
    allowed = 0.08 if kind == "particle" else 1e-6
    assert (found.mean[0], math.sqrt(found.covariance[0, 0])) == pytest.approx(expected, abs=allowed)


@pytest.mark.parametrize("backend", ["fast", "ipopt"])
def test_the_mhe_keeps_each_disturbance_within_its_bounds(backend):
    system = plants.constant(0.05, sigma=1e-6)
    noise = noise_of(system, {0: from_name("normal", 0.0, 1.0, bounds=(0.0, 0.5))})
    estimator = MovingHorizonEstimator(system, SQUARES, 8, noise=noise, backend=backend)
    rising = [noise.applied(sample, 0) for sample in samples_of(system, [0, 3, 3, 3])]
    assert means(estimates(system, estimator, rising))[:, 0] == pytest.approx([0, 0.5, 1.0, 1.5], abs=1e-4)
    falling = [noise.applied(sample, 0) for sample in samples_of(system, [0, -1, -2])]
    assert means(estimates(system, estimator, falling))[:, 0] == pytest.approx([0, 0, 0], abs=1e-4)
    refilled = [*rising[:3], replace(rising[3], process_variance=np.array([100.0]))]
    assert means(estimates(system, estimator, refilled))[-1, 0] == pytest.approx(3.0, abs=1e-3)


def test_each_stage_of_the_window_keeps_its_own_noise():
    """Without bounds, on a linear model, the MHE is then the Kalman filter."""
    system, noise, _, samples = plants.offset_run(30)
    filtered = means(estimates(system, KalmanFilter(system, SQUARES), samples))
    fitted = means(estimates(system, MovingHorizonEstimator(system, SQUARES, 10, noise=noise), samples))
    assert fitted == pytest.approx(filtered, abs=1e-3)


def test_an_arrival_cost_from_the_constrained_filter_keeps_clear_of_a_bound():
    system = plants.constant(0.5, value=0.0, sigma=0.1, noise=0.1, bounds=(0.0, math.inf))
    samples, arrivals = samples_of(system, [0.0] * 12), []
    for arrival in (None, lambda: TruncatedFilter(system, SQUARES)):
        estimator = MovingHorizonEstimator(system, SQUARES, 2, arrival=arrival)
        estimates(system, estimator, samples)
        arrivals.append(estimator.window.arrival_mean[0])
    alone = TruncatedFilter(system, SQUARES)
    estimates(system, alone, samples[:9])
    assert arrivals == pytest.approx(
        [0.0, alone.step(replace(samples[9], readings=np.array([np.nan]))).mean[0]]
    )
    assert arrivals[1] > 0.1


@pytest.mark.parametrize(("printed", "healthy"), [(False, 1.0), (True, 0.0)])
def test_the_log_determinant_keeps_the_weight_on_the_core_until_a_sensor_fails(printed, healthy):
    system = plants.constant(0.1, sigma=0.01, noise=0.001)
    readings = 0.1 * np.random.default_rng(1).standard_normal(60) + 0.6 * (np.arange(60) >= 30)
    estimator = RobustMovingHorizonEstimator(system, SQUARES, 10, as_printed=printed)
    outcomes = estimates(system, estimator, samples_of(system, readings))
    assert outcomes[29].weights[0, 0] == pytest.approx(healthy, abs=0.05)
    assert outcomes[-1].weights[0] == pytest.approx([0, 0, 1], abs=0.15)
    assert abs(outcomes[-1].mean[0]) < 0.02


def test_rmhe_follows_an_unannounced_disturbance_without_lag():
    system = plants.constant(0.1, sigma=0.1, noise=0.05)
    truth = 0.3 * np.maximum(np.arange(50) - 10, 0)
    robust = RobustMovingHorizonEstimator(system, SQUARES, 10, adapt="process", perimeter=[6.0])
    plain, found = (
        estimates(system, estimator, samples_of(system, truth))[-1]
        for estimator in (MovingHorizonEstimator(system, SQUARES, 10), robust)
    )
    assert truth[-1] - plain.mean[0] > 0.4
    assert found.mean[0] == pytest.approx(truth[-1], abs=0.02)
    assert found.weights[0, 1] > 0.9


@pytest.mark.parametrize("horizon", [10, 60])
def test_rmhe_trusts_a_mended_sensor_again_long_before_the_window_is_clean(horizon):
    system = plants.constant(0.1, sigma=0.01, noise=0.001)
    readings = np.where(np.arange(90) < 80, 0.6 * (-1.0) ** np.arange(90), 0.05 * (-1.0) ** np.arange(90))
    estimator = RobustMovingHorizonEstimator(system, SQUARES, horizon)
    cores = [outcome.weights[0, 0] for outcome in estimates(system, estimator, samples_of(system, readings))]
    assert cores[79] < 0.1
    assert min(cores[83:]) == 1.0


@pytest.mark.parametrize("side", [1, -1])
def test_an_offset_that_rmhe_only_guessed_does_not_make_a_wrong_state_certain(side):
    system = typed([(state("x", 0.6 * side, 0.01, 0.05), "-0.03*x")], {"x": 0.1})
    estimator = RobustMovingHorizonEstimator(system, SQUARES, 10)
    outcomes = estimates(system, estimator, samples_of(system, np.zeros(60)))
    assert outcomes[0].weights[0, 0] < 0.1
    assert abs(outcomes[-1].mean[0]) < 3 * np.sqrt(outcomes[-1].covariance[0, 0])


@pytest.mark.parametrize("adapt", ["sensors", "process"])
@pytest.mark.parametrize(("horizon", "perimeter"), [(1, [6.0]), (2, [0.0]), (200, [-20.0, 3.0, 9.0])])
def test_rmhe_is_the_mhe_while_the_noise_is_as_stated(adapt, horizon, perimeter):
    system = plants.constant(0.1, sigma=0.1, noise=0.05)
    samples = samples_of(system, 0.05 * np.sin(np.arange(15)))
    robust = RobustMovingHorizonEstimator(system, SQUARES, horizon, adapt=adapt, perimeter=perimeter)
    plain = MovingHorizonEstimator(system, SQUARES, horizon)
    found, expected = (means(estimates(system, estimator, samples)) for estimator in (robust, plain))
    assert found == pytest.approx(expected, abs=1e-9)
