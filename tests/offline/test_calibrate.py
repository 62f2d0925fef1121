"""`softsensor calibrate`. `benchmarks/calibration.py` repeats the simulated cases over many seeds."""

import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, signal
from typer.testing import CliRunner

from estimators.calibration.noise import Z95, variances
from estimators.calibration.predictor import Key
from gateway.engine.readings import Row
from gateway.errors import BadInput
from gateway.site.documents import read_document
from gateway.site.site import load_site, site_from
from gateway.tools.calibration import stretches
from gateway.tools.calibration.procedure import Procedure
from gateway.tools.calibration.site_file import rewritten, with_constants, with_noise
from gateway.tools.calibration.unknowns import Request
from gateway.tools.cli.app import app
from tests.support import FEEDER_BLENDER, HEATER_BOARD, WANDER, shared_data, simulated

pytestmark = pytest.mark.slow

LAG = """# A first-order lag.
format = 1
name = "Lag"
period = "1s"
deadline = "500ms"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:lag", security = "none" }
inputs.u = { node = "s=u" }
sensors.y = { node = "s=y", sigma = 5.0, unit = "g" }  # from the data sheet

[model]
kind = "equations"
states.y = { rate = "(gain * boost * u - y) / tau", start_from = "y", sigma = 1.0, noise = 0.0, unit = "kg" }

[model.parameters]
gain = 0.3  # a guess
tau = { value = 40.0, unit = "s" }
boost = 1.0
"""


def run(*arguments):
    done = CliRunner().invoke(app, ["calibrate", *map(str, arguments)], catch_exceptions=False)
    return done.output


def calibrate(site, stretches, names):
    return Procedure(site, stretches, Request(names)).run()


def lag_run(path, seed, first):
    """Gain 2, 10 s, and 20 g of noise."""
    u = np.repeat([first, 0.0, 2.0, 1.0], 50)
    decay = math.exp(-1 / 10)
    y = signal.lfilter([0, 2 * (1 - decay)], [1, -decay], u) + np.random.default_rng(seed).normal(
        0, 0.02, 200
    )
    y[::17] += 5
    np.savetxt(
        path, np.column_stack([np.arange(200), u, 1000 * y]), delimiter=",", header="time,u,y", comments=""
    )
    return path


@pytest.fixture
def lag(tmp_path):
    (tmp_path / "lag.toml").write_text(LAG)
    return tmp_path / "lag.toml", lag_run(tmp_path / "a.csv", 1, 1.0), lag_run(tmp_path / "b.csv", 2, 3.0)


def test_two_runs_with_outliers_give_a_new_file_with_its_comments_and_units(lag, tmp_path):
    said = run(*lag, "--fit", "gain,tau", "--out", tmp_path / "new.toml")
    text = (tmp_path / "new.toml").read_text()
    new = tomllib.loads(text)
    assert new["model"]["parameters"]["gain"] == pytest.approx(2, rel=0.005)
    assert new["model"]["parameters"]["tau"]["value"] == pytest.approx(10, rel=0.02)
    assert new["sensors"]["y"]["sigma"] == pytest.approx(20, rel=0.12)
    assert re.sub(r"\d[\d.]*", "0", text) == re.sub(r"\d[\d.]*", "0", LAG)
    assert "from 2 runs" in said
    assert "Warning" not in said


def test_of_two_constants_that_only_act_together_one_keeps_its_value(lag, tmp_path):
    said = run(*lag[:2], "--fit", "*", "--keep-sigma", "--out", tmp_path / "new.toml")
    new = tomllib.loads((tmp_path / "new.toml").read_text())
    found = new["model"]["parameters"]
    assert found["gain"] * found["boost"] == pytest.approx(2, rel=0.01)
    assert found["gain"] == 0.3 or found["boost"] == 1
    assert re.search(r"cannot identify (gain apart from boost|boost apart from gain)", said)
    assert said.count("unbounded") == 2
    assert new["sensors"]["y"]["sigma"] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fit", "taux", "--out", "new.toml"], "did you mean 'tau'"),
        (["--keep-sigma", "--out", "new.toml"], "nothing would be fitted"),
        (["--out", "lag.toml"], "is an input"),
        (["--out", "new.toml", "--set", "inputs.u.range=[5, 6]"], "has no 10 periods in a row"),
        (["--out", "new.toml", "--set", "model.states.y.rate=sqrt(u - 1) - y"], "is not finite"),
    ],
)
def test_what_cannot_be_done_is_refused_and_nothing_is_written(lag, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(BadInput, match=message):
        run(*lag, *options)
    assert sorted(tmp_path.iterdir()) == sorted(lag)
    assert lag[0].read_text() == LAG


def test_the_measured_heater_run_is_fitted_as_well_as_by_its_reference(tmp_path):
    data = shared_data("heater_board/steps.csv")
    columns = [f"--column={name}={number}" for number, name in enumerate(["Q1", "Q2", "T1", "T2"], start=2)]
    guesses = {"U": 30, "Us": 80, "a1": 0.05, "a2": 0.03, "tau": 100}
    starts = [f"--set=model.parameters.{name}={value}" for name, value in guesses.items()]
    run(HEATER_BOARD, data, *columns, *starts, "--fit", ",".join(guesses), "--out", tmp_path / "new.toml")

    system, table = load_site(tmp_path / "new.toml").system, np.loadtxt(data, delimiter=",", skiprows=1)
    first, second = table[0, 3:5]
    states = integrate.odeint(
        lambda x, t: system.rate(x, table[np.searchsorted(table[:, 0], t, "right") - 1, 1:3]).full().ravel(),
        [first, second, first, second, first],
        table[:, 0],
        rtol=1e-5,
        hmax=5,
    )
    assert (np.sqrt(np.mean((states[:, 2:4] - table[:, 3:5]) ** 2, axis=0)) <= [0.63, 0.76]).all()


def steps(*changes):
    return [{"kind": "set_point", "at": at, "input": name, "value": to} for at, name, to in changes]


def test_the_lines_constants_and_compartments_are_recovered():
    truth = {"alpha_F1": 1.4e-5, "alpha_F2": 0.9e-5, "alpha_B1": 0.004, "beta_B1": 0.8, "gamma_B1": 1.2}
    site = load_site(FEEDER_BLENDER, ["period=2s", "model.blenders.B1.compartments=1"])
    plant = site_from(site.path, with_constants(site, site.document, truth | {"compartments_B1": 2}))
    events = steps((20, "omega_F1", 50.0), (70, "omega_B1", 60.0), (120, "omega_F2", 100.0))
    rows = simulated(plant, 100, [*events, {"kind": "refill", "hopper": "M_F2", "at": 170}], wander=WANDER)
    outcome = calibrate(site, stretches.select(site, [rows], []).stretches, [*truth, "compartments_B1"])
    assert outcome.counts["compartments_B1"].plausible == [2]
    for name, constant in outcome.calibration.constants.items():
        value, lowest, highest = constant.interval
        assert abs(value - truth[name]) < 0.8 * (highest - lowest) < 0.2 * truth[name]


def test_an_upset_and_a_drift_leave_the_constants_alone():
    site = load_site(FEEDER_BLENDER)
    events = [
        {"kind": "upset", "parameter": "feed_factor_F1", "at": 130, "factor": 0.8},
        {"kind": "drift", "sensor": "C_B1_out", "at": 50, "size": 0.02, "hold": 25},
    ]
    rows = simulated(site, 200, events)
    outcome = calibrate(site, stretches.select(site, [rows], []).stretches, ["alpha_F1"])
    found, sigmas = outcome.calibration, [outcome.values[Key("sigma", name)] for name in site.config.sensors]
    assert found.constants["alpha_F1"].interval.value == pytest.approx(1.11e-5, rel=0.01)
    assert found.sensors["C_B1_out"].outliers == pytest.approx(25, abs=2)
    assert sigmas == pytest.approx(site.system.sigmas, rel=0.2)


def test_intervals_hold_the_truth_under_slow_noise_where_plain_ones_fail():
    random, count = np.random.default_rng(0), 150
    basis = np.linalg.qr(np.column_stack([np.ones(count), np.arange(count)]))[0]
    held, plainly = [], []
    for _ in range(60):
        noise = signal.lfilter([1], [1, -0.9], random.standard_normal(2 * count))[count:]
        errors, residuals = basis.T @ noise, noise - basis @ (basis.T @ noise)
        held += list(np.abs(errors) <= Z95 * np.sqrt(variances(residuals, basis, basis)))
        plainly += list(np.abs(errors) <= Z95 * residuals.std())
    assert 0.9 <= np.mean(held) < 1
    assert np.mean(plainly) < 0.5


def test_a_long_run_is_cut_at_gaps_and_down_to_where_the_inputs_move(lag, monkeypatch):
    monkeypatch.setattr(stretches, "LONGEST", 50)
    monkeypatch.setattr(stretches, "MOST_SAMPLES", 60)
    inputs = [math.nan if 100 <= t < 130 else float(t % 2) if 150 < t < 160 else 1.0 for t in range(300)]
    rows = [Row(t, {"u": u, "y": t}) for t, u in enumerate(inputs)]
    selection = stretches.select(load_site(lag[0]), [rows], [])
    assert (selection.offered, selection.usable) == (300, 270)
    assert [stretch.readings[[0, -1]].tolist() for stretch in selection.stretches] == [[0.13, 0.179]]


@pytest.mark.parametrize(
    ("path", "overrides", "values"),
    [
        (FEEDER_BLENDER, [], {"alpha_F1": 2e-5, "feed_factor_F2": 0.9}),
        (
            FEEDER_BLENDER,
            ["model.parameters.beta_F1=0.1", "model.parameters.beta_B1.sigma=0.1"],
            {"beta_F1": 0.2, "beta_B1": 0.7},
        ),
        (
            HEATER_BOARD,
            ["profile=hot", "profiles.hot.model.parameters.U=9.0", "profiles.hot.sensors.T1.sigma=1.0"],
            {"U": 5.0, "Ta": 19.0},
        ),
        (Path("liu_basic"), [], {"gamma_B1": 1.1}),
    ],
)
def test_values_are_written_where_they_take_effect(path, overrides, values):
    site = load_site(path, overrides)
    sensor = next(iter(site.config.sensors))
    document = with_noise(site, with_constants(site, site.document, values), {Key("sigma", sensor): 0.125})
    text = rewritten(site, read_document(site.path), document)
    new = site_from(site.path, tomllib.loads(text))
    variables = new.system.model.variables
    assert {name: variables[name].value for name in values} == values
    assert not any(variables[name].start_from for name in values)
    assert new.config.sensors[sensor].sigma == 0.125
    assert re.findall("#.*", text) == re.findall("#.*", site.path.read_text("utf-8"))


def test_a_run_that_does_not_begin_at_rest_has_its_start_fitted():
    plant, site = load_site(HEATER_BOARD, ["model.parameters.U=6.0"]), load_site(HEATER_BOARD)
    rows = simulated(plant, 250, steps((0, "Q1", 100.0), (400, "Q1", 5.0), (550, "Q1", 70.0)))[100:]
    rows = [Row(row.time - 300, row.values) for row in rows]
    outcome = calibrate(site, stretches.select(site, [rows], []).stretches, ["U"])
    assert outcome.solution.released
    assert outcome.calibration.constants["U"].interval.value == pytest.approx(6, rel=0.05)


def test_a_parameter_that_moves_is_given_its_mean():
    site = load_site(FEEDER_BLENDER, ["period=2s"])
    rows = simulated(site, 100, [{"kind": "upset", "parameter": "feed_factor_F2", "at": 100, "factor": 0.8}])
    found = calibrate(site, stretches.select(site, [rows], []).stretches, ["feed_factor_F2"]).calibration
    assert found.constants["feed_factor_F2"].interval.value == pytest.approx(0.9, abs=0.005)
