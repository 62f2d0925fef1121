"""`calibrate` by prediction error: all noise, `--fit auto`, closed loops, delays and several runs."""

import re

import numpy as np
import pytest
from scipy import signal

from estimators.calibration.predictor import Key
from gateway import SoftSensor
from gateway.engine.readings import Row
from gateway.site.site import load_site
from gateway.tools.calibration import stretches
from gateway.tools.calibration.site_fit import SiteFit
from gateway.tools.calibration.unknowns import Request
from tests.offline.fitting_plants import (
    FIRST_ORDER,
    coloured,
    first_order,
    judged,
    lagged,
    saved,
    site,
    steps,
    written,
)
from tests.support import FEEDER_BLENDER, in_process, shared_data, simulated

pytestmark = pytest.mark.slow


def calibrated(folder, columns, *options, text=FIRST_ORDER):
    return written(folder, "calibrate", site(folder, text), saved(folder / "run.csv", columns), *options)


def test_process_and_sensor_noise_are_told_apart_and_the_band_holds_on_another_run(tmp_path):
    new, said = calibrated(tmp_path, first_order(1), "--fit", "auto")
    assert new["model"]["states"]["x"]["noise"] == pytest.approx(0.02, rel=0.3)
    assert new["sensors"]["y"] == {"node": "s=y", "measures": "x", "sigma": pytest.approx(0.1, rel=0.08)}
    assert new["model"]["parameters"] == pytest.approx({"gain": 2, "tau": 15}, rel=0.1)
    assert re.search(r"Held out: the last 300 samples.*\n.*coverage\ny .* (9\d|100)\.\d %\n", said)
    other = first_order(2)
    assert 0.9 < judged(tmp_path / "new.toml", other, "x", other["true.x"])[1] < 0.99
    before, after = (judged(tmp_path / f"{n}.toml", other, "x", other["true.x"])[0] for n in ("site", "new"))
    assert after < before / 2


def test_a_coloured_sensor_is_not_taken_for_the_plant(tmp_path):
    def run(seed):
        columns = first_order(seed, 1500, noise=0.005, sigma=0.02)
        columns["y"] += 0.1 * coloured(np.random.default_rng([seed, 1]), 1500, 3)
        return columns

    sensor = calibrated(tmp_path, run(1), "--fit", "gain,tau")[0]["sensors"]["y"]
    assert sensor["sigma"] == pytest.approx(0.102, rel=0.15)
    assert sensor["colour"] == {"share": pytest.approx(0.9, abs=0.1), "time": pytest.approx(3, rel=0.35)}
    error, coverage, found = judged(tmp_path / "new.toml", other := run(2), "x", other["true.x"])
    assert (error < 0.03, coverage > 0.9, found["y.gross_error"].mean() < 0.01) == (True, True, True)


def test_a_sensors_lag_is_found(tmp_path):
    random = np.random.default_rng(3)
    u = steps(random, 800)
    x, shown = (
        signal.lsim(([2], poles), u, np.arange(800), interp=False)[1] for poles in ([15, 1], [60, 19, 1])
    )
    columns = {"u": u, "y": shown + 0.02 * random.standard_normal(800)}
    new, _ = calibrated(tmp_path, columns, "--fit", "gain", "--set", "model.parameters.tau=15.0")
    assert new["sensors"]["y"]["lag"] == pytest.approx(4, rel=0.1)
    assert judged(tmp_path / "new.toml", columns, "x", x)[0] < 0.01


def test_the_likelihoods_filter_is_the_engines(tmp_path):
    keys = ["sensors.y.lag=3", "sensors.y.colour={share=0.7, time=4}", "estimator.loss=least_squares"]
    loaded, columns = (
        load_site(site(tmp_path), [*keys, "model.parameters={gain=2.0, tau=15.0}"]),
        first_order(4, 100, sigma=0.01, noise=0.002),
    )
    columns["y"] = (
        signal.lsim(([2], [45, 18, 1]), columns["u"], np.arange(100), interp=False)[1]
        + columns["y"]
        - columns["true.x"]
    )
    rows = [Row(t, {"u": columns["u"][t], "y": columns["y"][t]}) for t in range(100)]
    fit = SiteFit(loaded, stretches.select(loaded, [rows], []).stretches, Request(), [], lambda: None).fit
    assert fit.values[Key("lag", "y")] == 3
    assert fit.predictor.run(fit.values).states[30:, 0] == pytest.approx(
        SoftSensor(loaded).run(columns)["x"][30:], abs=1e-3
    )


def test_the_simulator_gives_a_sensor_its_colour(tmp_path):
    loaded = load_site(site(tmp_path), ["sensors.y.colour={share=0.8, time=5}", "sensors.y.nominal=0.0"])
    errors = np.array([row.values["y"] - row.values["true.x"] for row in simulated(loaded, 3000)])
    assert errors.std() == pytest.approx(0.03, rel=0.1)
    assert np.corrcoef(errors[1:], errors[:-1])[0, 1] == pytest.approx(0.8 * np.exp(-1 / 5), abs=0.06)


@pytest.mark.parametrize("pole", [0.05, -0.05], ids=["unstable", "stable"])
def test_a_plant_under_control_is_fitted_by_prediction_error(tmp_path, pole):
    random, x, rows = np.random.default_rng(5), 0.0, []
    for target in steps(random, 1500, 100):
        y = x + 0.02 * random.standard_normal()
        rows.append((u := 0.8 * (target - y), y))
        x = np.exp(pole) * x + np.expm1(pole) / pole * 0.4 * u + 0.03 * random.standard_normal()
    text = FIRST_ORDER.replace("(gain*u - x)/tau", "a*x + b*u").replace(
        "gain = 1.0, tau = 30.0", "a = -0.02, b = 0.1"
    )
    new, said = calibrated(
        tmp_path, dict(zip("uy", np.transpose(rows), strict=True)), "--fit", "a,b", text=text
    )
    assert new["model"]["parameters"] == pytest.approx({"a": pole, "b": 0.4}, rel=0.12)
    assert "the readings act back on u" in said
    assert ("a has changed its sign" in said) == (pole > 0)


def test_a_gain_crosses_zero_unless_it_is_bounded(tmp_path):
    columns = first_order(6, 500, gain=-2)
    new, said = calibrated(tmp_path, columns, "--fit", "gain,tau")
    assert new["model"]["parameters"] == pytest.approx({"gain": -2, "tau": 15}, rel=0.12)
    new, said = calibrated(
        tmp_path, columns, "--fit", "gain", "--set", "model.parameters.gain={value=1.0, bounds=[0, inf]}"
    )
    assert 0 <= new["model"]["parameters"]["gain"]["value"] < 0.01
    assert "gain ended at zero, as its sign is locked" in said


def test_too_coarse_a_step_is_named(tmp_path):
    keys = ["--set=model.parameters.tau=0.05", "--set=model.substeps=1", "--out", tmp_path / "new.toml"]
    status, said = in_process(
        "calibrate", site(tmp_path), saved(tmp_path / "run.csv", first_order(7, 300)), *keys
    )
    assert (status, "raise model.substeps" in said) == (2, True)


TYPED_DELAY = FIRST_ORDER.replace("gain*u", "gain*delay(u, dead)").replace(
    "tau = 30.0", "tau = 30.0, dead = 3.0"
)
TRANSFER_FUNCTION = """
sensors.y = { node = "s=y", sigma = 0.03 }

[model]
kind = "transfer_functions"
outputs.y = { sigma = 0.2, noise = 0.001, inputs.u = { gain = 1.0, lag = 30.0, delay = 3.0 } }
"""


@pytest.mark.parametrize("text", [TYPED_DELAY, TRANSFER_FUNCTION], ids=["typed", "transfer function"])
def test_a_delay_is_fitted_far_beyond_its_first_guess(tmp_path, text):
    random = np.random.default_rng(8)
    u = np.r_[np.zeros(20), steps(random, 480)]
    y = lagged(2 * np.interp(np.arange(500) - 11.5, np.arange(500), u), 15) + 0.03 * random.standard_normal(
        500
    )
    new = calibrated(tmp_path, {"u": u, "y": y}, "--fit", "auto", text=text)[0]
    found = new["model"].get("parameters") or new["model"]["outputs"]["y"]["inputs"]["u"]
    assert list(found.values()) == pytest.approx([2, 15, 11.5], rel=0.03)
    assert "lag" not in new["sensors"]["y"]


def test_auto_leaves_what_the_data_cannot_identify(tmp_path):
    text = FIRST_ORDER.replace("gain*u", "gain*boost*u + spill*max(u - 5, 0)").replace(
        "gain = 1.0", "gain = 1.0, boost = 0.5, spill = 0.7"
    )
    new, said = calibrated(tmp_path, first_order(9, 600), "--fit", "auto", text=text)
    found = new["model"]["parameters"]
    assert (found["gain"] * found["boost"], found["tau"]) == pytest.approx((2, 15), rel=0.12)
    assert (found["spill"], found["gain"] == 1 or found["boost"] == 0.5) == (0.7, True)
    assert "cannot identify" not in said


DECAY = """
sensors.y = { node = "s=y", measures = "x", sigma = 0.02 }

[model]
kind = "equations"
states.x = { rate = "u - k*x", %s, sigma = 0.05, noise = 0.001 }
parameters = { k = 0.02 }
"""


def decays(starts, count=80):
    random = np.random.default_rng(10)
    return [
        start * np.exp(-0.05 * np.arange(count)) + 0.02 * random.standard_normal(count) for start in starts
    ]


def test_each_batch_is_a_run_of_its_own(tmp_path):
    columns = {"u": np.zeros(240), "y": np.concatenate(decays([3, 5, 4])), "batch": np.repeat([7, 8, 9], 80)}
    text = 'batch = { node = "s=batch" }' + DECAY % 'start_from = "y"'
    new, said = calibrated(tmp_path, columns, "--fit", "k", text=text)
    assert "from 3 runs" in said
    assert new["model"]["parameters"]["k"] == pytest.approx(0.05, rel=0.02)
    assert new["model"]["states"]["x"]["noise"] < 0.003


def test_runs_of_several_files_with_their_own_starts_and_sparse_lab_values(tmp_path):
    text = DECAY.replace('measures = "x"', 'measures = "w"').replace(
        "parameters", 'states.w = { rate = "-w", initial = 0.0, sigma = 0.1, noise = 0.01 }\nparameters'
    )
    arguments, sparse = [], np.where(np.arange(80) % 20 == 19, 1, np.nan)
    for start, x, y in zip((3, 6), decays([3, 6]), decays([0, 0]), strict=True):
        plc, lab = (
            saved(tmp_path / f"plc{start}.csv", {"u": np.zeros(80), "y": y}),
            saved(tmp_path / f"lab{start}.csv", {"assay": x * sparse}),
        )
        arguments.append(f"--run={plc},{lab},x={start}")
    new, said = written(
        tmp_path,
        "calibrate",
        site(tmp_path, text % "initial = 1.0"),
        *arguments,
        "--column",
        "x=assay",
        "--fit",
        "k",
    )
    assert "from 2 runs" in said
    assert new["model"]["parameters"]["k"] == pytest.approx(0.05, rel=0.04)
    assert new["model"]["states"]["x"]["initial"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "DATA: is missing"),
        (["--run", "run.csv,z=1"], "is no file, state"),
        (["--run", "run.csv,x=nan"], "needs a number"),
        (["--run", "x=1"], "names no file"),
    ],
)
def test_a_faulty_run_is_refused(tmp_path, options, message):
    status, said = in_process("calibrate", site(tmp_path), *options, "--out", tmp_path / "new.toml")
    assert (status, message in said) == (2, True)


def test_the_measured_tanks_get_an_honest_band_from_a_wrong_model(tmp_path):
    """Fitted to the first half of the run, and judged on the second."""
    table = np.loadtxt(shared_data("cascaded_tanks/estimation.csv"), delimiter=",", skiprows=1)
    first, second = (
        saved(tmp_path / f"{n}.csv", dict(zip(["time", "u", "y"], half.T, strict=True)))
        for n, half in enumerate(np.split(table, 2))
    )
    new, _ = written(tmp_path, "calibrate", shared_data("cascaded_tanks/plain.toml"), first, "--fit", "auto")
    assert new["sensors"]["y"]["sigma"] < 0.05
    status, said = in_process("validate", tmp_path / "new.toml", second)
    print(said)
    error, coverage = re.search(r"\ny +512 +(\S+) +\S+ % +\S+ +(\S+) %", said).groups()
    assert (status, float(error) < 0.1, float(coverage) >= 85) == (0, True, True)


def test_the_recorded_rough_line_gets_an_honest_band(tmp_path):
    written(tmp_path, "calibrate", FEEDER_BLENDER, shared_data("rough_line/trial.csv"), "--fit", "auto")
    for name in ("healthy", "nir_fouling"):
        table = np.genfromtxt(
            shared_data(f"rough_line/{name}.csv"), delimiter=",", names=True, deletechars=""
        )
        columns = {column: table[column] for column in table.dtype.names}
        error, coverage, found = judged(tmp_path / "new.toml", columns, "C_B1_out", table["true.C_B1_out"])
        print(name, error, coverage)
        assert 0.9 <= coverage <= (0.99 if name == "healthy" else 1)
        healthy = ["M_F1", "M_F2", "F_B1_out", "C_B1_out"][: 4 if name == "healthy" else 3]
        assert max(found[f"{sensor}.gross_error"].mean() for sensor in healthy) < 0.01
