from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.mhe.swarm.backend import SwarmSettings
from gateway.engine.soft_sensor import SoftSensor
from gateway.errors import BadInput
from gateway.service.store import states
from gateway.site.site import load_site
from gateway.tools.studies import nddr
from gateway.tools.studies.runs import shipped_site
from tests.numerics import plants
from tests.numerics.plants import deviations, estimates, means, run_of
from tests.support import (
    FEEDER_BLENDER,
    HEATER_BOARD,
    columns_of,
    errors,
    flags,
    replayed,
    simulated,
    survives_the_store,
)

pytestmark = pytest.mark.slow


def test_the_reactor_rests_where_the_paper_says():
    system = shipped_site("nddr").system
    assert system.usual_state[:2] == pytest.approx([0.152472, 4.609221], abs=5e-6)


def test_a_steady_start_carries_the_doubt_of_the_feed_into_the_states():
    system = shipped_site("nddr").system
    richer = shipped_site("nddr", "model.parameters.A0.value=6.501").system
    slope = (richer.usual_state - system.usual_state)[:2] / 0.001
    covariance = system.prior(system.usual_inputs, np.full(4, np.nan)).covariance
    assert covariance[:2, 2] / covariance[2, 2] == pytest.approx(slope, rel=2e-3)


def test_all_four_are_reconciled_without_a_lag_and_better_with_one():
    found = nddr.scores(nddr.HEALTHY, range(3))
    plain, lagged = (
        np.median([getattr(s, key) for s in found], axis=0) for key in ("reductions", "lagged_reductions")
    )
    assert (plain > [88, 88, 60, 80]).all()
    assert lagged[2] > plain[2]
    assert [score.blamed for score in found] == [[]] * 3


@pytest.mark.parametrize("case", nddr.BIASED, ids=lambda case: case.label)
def test_a_bias_is_found_without_being_told_where(case):
    (score,) = nddr.scores(case, [7])
    assert (score.blamed, score.overruns) == ([case.biased], 0)
    assert score.bias_error < 0.05
    assert (score.reductions[:2] > 85).all()


@pytest.mark.parametrize("size", [-0.75, 9.0])
def test_a_bias_of_another_size_is_followed_until_it_ends(size):
    site = shipped_site("nddr")
    rows = simulated(site, 70, [{"kind": "drift", "sensor": "T", "at": 25, "size": size, "hold": 75}])
    results = replayed(site, rows)
    assert [results[k].sensors["T"].bias for k in (39, -1)] == pytest.approx([size, 0.0], abs=0.1)
    assert max(abs(result.sensors["T"].bias) for result in results) < abs(size) + 0.45
    assert (flags(results, "T")[15:40].all(), flags(results)[-10:].any()) == (True, False)
    assert np.abs(errors(results, rows, "T")[10:]).max() < 0.08
    assert results[30].outputs["T"].status.quality == "uncertain"


@pytest.mark.parametrize(("name", "size"), [("T0", 1.5), ("A0", -3.0)])
def test_a_bias_on_an_input_is_never_taken_for_a_certain_step(name, size):
    site = shipped_site("nddr")
    rows = simulated(site, 70, [{"kind": "drift", "sensor": name, "at": 50, "size": size}])
    results = replayed(site, rows)
    assert [blamed for blamed, sensor in results[-1].sensors.items() if sensor.gross_error] == [name]
    assert abs(errors(results, rows, name)[-1]) < 0.1 * abs(size)
    for result, error in zip(results, errors(results, rows, name), strict=True):
        output = result.outputs[name]
        assert output.status.quality != "good" or abs(error) < 4 * output.sigma


def test_a_step_is_followed_at_once_but_is_not_good_until_the_reactor_follows():
    site = shipped_site("nddr")
    events = [{"kind": "set_point", "at": 25, "input": "A0", "value": 8.5}]
    rows = simulated(site, 30, [*events, {"kind": "outlier", "at": 40, "sensor": "A0", "size": 1e6}])
    results = replayed(site, rows)
    assert np.abs(errors(results, rows, "A0")[8:]).max() < 0.4
    assert [results[k].outputs["A0"].status.quality for k in (9, 10, 29)] == ["good", "uncertain", "good"]


def test_an_input_of_a_library_model_is_reconciled(tmp_path):
    text = FEEDER_BLENDER.read_text("utf-8").replace("[inputs.omega_F1]", "[sensors.omega_F1]\nsigma = 1.0")
    (tmp_path / "site.toml").write_text(text, "utf-8")
    sets = [
        "model.parameters.omega_F1={value=20, sigma=2, step=5}",
        "outputs.omega_F1={}",
        "faults.enabled=false",
    ]
    site = load_site(tmp_path / "site.toml", [*sets, "estimator.compile=false"])
    rows = simulated(site, 80, [{"kind": "set_point", "at": 30, "input": "omega_F1", "value": 28}])
    results = replayed(site, rows)
    assert np.abs(errors(results, rows, "omega_F1")[50:]).max() < 0.5
    assert np.abs(errors(results, rows, "C_B1_out")[50:]).max() < 0.001


def test_a_bias_is_in_the_sensors_unit():
    site = load_site(FEEDER_BLENDER, ["sensors.C_B1_out={node='s=C', unit='%', sigma=0.1, bias.sigma=2}"])
    assert site.system.initial_variance[-1] == pytest.approx(0.02**2)


def test_the_lagged_estimate_is_the_smoothers():
    system, lag = plants.oscillator(), 3
    _, samples = run_of(system, 12)
    found = estimates(system, MovingHorizonEstimator(system, Loss("least_squares"), 5, lag=lag), samples)
    assert [estimate.lagged is None for estimate in found[:5]] == [True] * lag + [False] * 2
    mean, covariance = found[-1].mean, found[-1].covariance
    for filtered, sample in zip(found[-2 : -2 - lag : -1], samples[::-1], strict=False):
        predicted, slopes = (
            part.full() for part in system.transition(filtered.mean, sample.mean_inputs, 1.0)
        )
        spread = slopes.T @ filtered.covariance @ slopes + np.diag(sample.process_variance)
        gain = filtered.covariance @ slopes @ np.linalg.inv(spread)
        mean = filtered.mean + gain @ (mean - predicted.ravel())
        covariance = filtered.covariance + gain @ (covariance - spread) @ gain.T
    assert found[-1].lagged.mean == pytest.approx(mean, abs=1e-6)
    assert found[-1].lagged.covariance == pytest.approx(covariance, abs=1e-9)


def test_lagged_outputs_wait_then_are_stored_and_saved():
    site = shipped_site("nddr")
    results = replayed(site, simulated(site, 6))
    assert [columns_of(site, r)["T.lagged.quality"] for r in results] == ["bad"] * 2 + ["good"] * 4
    assert survives_the_store(site, results[-1])
    SoftSensor(site).restore(states.decode(states.encode(SoftSensor(site).save(past=True))))


def test_the_swarm_comes_near_the_fast_paths_minimum_and_repeats_by_its_seed():
    system = shipped_site("nddr").system
    _, samples = run_of(system, 6)
    samples[4] = replace(samples[4], readings=samples[4].readings + np.array([0, 3.0, 0, 0]))

    def run(backend):
        return estimates(system, MovingHorizonEstimator(system, Loss("welsch"), 2, backend=backend), samples)

    fast, swarm = run("fast"), means(run(SwarmSettings(100, 5)))
    assert np.abs((swarm - means(fast))[:, :4] / deviations(fast)[:, :4]).max() < 0.6
    assert np.array_equal(swarm, means(run(SwarmSettings(100, 5))))
    assert not np.array_equal(swarm, means(run(SwarmSettings(100, 5, seed=1))))


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("nddr", "estimator.lag=4", "estimator.lag: reaches beyond the window"),
        ("nddr", "sensors.A.bias={}", "sensors.A.bias: could never leave zero"),
        ("nddr", "sensors.A.may_drift=true", "sensors.A.bias: is a second account"),
        ("nddr", "model.parameters.Tc={value=3.4, step=1}", "Tc.step: needs a sensor"),
        ("nddr", "estimator={backend='swarm', horizon=100}", "estimator.backend: a swarm takes 320"),
        (FEEDER_BLENDER, "model.parameters.omega_F1={value=20, sigma=1}", "inputs.omega_F1: is also in"),
        (FEEDER_BLENDER, "model.starts_steady=true", "model.starts_steady: the model comes to no rest"),
        (HEATER_BOARD, "model.constraints.a='T1 == T2 <= 3'", "is not an inequality or an equality"),
    ],
)
def test_a_fault_is_named(path, change, message):
    with pytest.raises(BadInput, match=message):
        load_site(Path(path), [change])
