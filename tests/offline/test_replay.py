"""`softsensor replay` and `softsensor simulate --out`, as a user runs them."""

import os
import pty
import subprocess

import numpy as np
import pytest

from tests.support import (
    FEEDER_BLENDER,
    HEATER_BOARD,
    SOFTSENSOR,
    column,
    heater_run,
    read_csv,
    shared_data,
    softsensor,
)

SENSORS = ["M_F1", "M_F2", "F_B1_out", "C_B1_out"]


def replay(site, data, folder, *options, **process):
    done = softsensor("replay", site, data, "--out", folder / "result.csv", *options, **process)
    assert done.returncode == 0, done.stderr
    return read_csv(folder / "result.csv")


@pytest.fixture(scope="module")
def drift_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.csv"
    assert softsensor("simulate", FEEDER_BLENDER, "--scenario", "nir_drift", "--out", path).returncode == 0
    return path


def test_the_recorded_nir_drift_is_flagged_and_ignored(tmp_path):
    data = shared_data("feeder_blender/nir_drift.csv")
    result, recorded = replay(FEEDER_BLENDER, data, tmp_path), read_csv(data)
    error = column(result, "C_B1_out") - column(recorded, "true.C_B1_out")
    print(f"mean error during the drift {np.abs(error[200:291]).mean():.5f}")
    assert np.abs(error[200:291]).mean() <= 0.001
    assert column(result, "C_B1_out.gross_error")[210:280].all()
    assert not column(result, "C_B1_out.gross_error")[np.r_[:200, 300:400]].any()
    assert [row["time"] for row in result] == [row["time"] for row in recorded]


def test_the_recorded_refill_raises_no_flag_and_leaves_the_flows_alone(tmp_path):
    data = shared_data("feeder_blender/refill.csv")
    result = replay(FEEDER_BLENDER, data, tmp_path)
    assert not any(column(result, f"{sensor}.gross_error").any() for sensor in SENSORS)
    assert np.abs(column(result, "F_B1_out") - column(read_csv(data), "true.F_B1_out"))[590:].max() < 0.05


def test_the_recorded_feed_loss_is_followed_named_and_diverted(tmp_path):
    data = shared_data("feeder_blender/api_feed_loss.csv")
    result, truth = replay(FEEDER_BLENDER, data, tmp_path), column(read_csv(data), "true.C_B1_out")
    error = np.abs(column(result, "C_B1_out") - truth)[200:291].mean()
    print(f"mean error during the upset {error:.5f}")
    assert error <= 0.001
    assert all(column(result, f"{sensor}.gross_error")[200:].mean() < 0.05 for sensor in SENSORS)
    assert {row["upset"] for row in result[:200]} == {""}
    assert {row["upset"] for row in result[230:]} == {"feed_factor_F1"}
    assert column(result, "divert")[truth < 0.095].all()
    assert not column(result, "divert")[20:200].any()
    assert column(result, "C_B1_out.predicted")[225:-5] == pytest.approx(truth[230:], abs=0.002)


def test_the_measured_heater_run_gives_the_unseen_temperature(tmp_path):
    data, times, measured = heater_run(tmp_path)
    result = replay(HEATER_BOARD, data, tmp_path)
    assert column(result, "time").tolist() == list(range(0, 600, 3))
    error = column(result, "T2") - np.interp(column(result, "time"), times, measured)
    print(f"RMSE {np.sqrt(np.mean(error**2)):.3f} K")
    assert np.sqrt(np.mean(error**2)) <= 0.8
    assert np.mean(np.abs(error) < 1.96 * column(result, "T2.sigma")) > 0.9
    assert not column(result, "T1.gross_error").any()


def test_the_result_has_the_fixed_columns(drift_run, tmp_path):
    result = replay(FEEDER_BLENDER, drift_run, tmp_path)
    outputs = ["F_B1_out", "C_B1_out", "F_F1", "F_F2", "M_F1", "M_B1", "feed_factor_F1"]
    expected = {name + suffix for name in outputs for suffix in ("", ".sigma", ".quality")}
    assert expected | {f"{sensor}.gross_error" for sensor in SENSORS} | {"time"} <= result[0].keys()
    assert {row["C_B1_out.quality"] for row in result} == {"good", "uncertain"}
    assert {row["C_B1_out.gross_error"] for row in result} == {"0", "1"}
    assert {row["estimator"] for row in result} == {"mhe"}
    assert (column(result, "solve_ms") > 0).all()


def test_no_compiler_gives_the_same_result_and_store_path_holds_the_cache(drift_run, tmp_path, compiler):
    compiled = replay(FEEDER_BLENDER, drift_run, tmp_path, "--set", f"store.path={tmp_path / 'store'}")
    assert list(tmp_path.glob("store/cache/*.so"))
    bare = os.environ | {"PATH": "", "CC": "", "XDG_CACHE_HOME": str(drift_run)}  # a cache that is no folder
    interpreted = replay(FEEDER_BLENDER, drift_run, tmp_path, env=bare)
    assert column(interpreted, "C_B1_out") == pytest.approx(column(compiled, "C_B1_out"), rel=1e-8)


def test_a_faulty_line_leaves_an_earlier_result_in_place(drift_run, tmp_path):
    (tmp_path / "data.csv").write_text(
        drift_run.read_text()
        + "yesterday,20,180,100,0,0,2,5,10,0.1\n"
        + drift_run.read_text().splitlines()[-1]
    )
    (tmp_path / "result.csv").write_text("precious")
    done = softsensor("replay", FEEDER_BLENDER, "data.csv", "--out", "result.csv", cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("data.csv: line 242: column time:")
    assert (tmp_path / "result.csv").read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("out", "message"), [("run.csv", "is an input"), ("no/such.csv", "cannot be written")]
)
def test_an_impossible_output_is_refused(drift_run, out, message):
    before = drift_run.read_bytes()
    done = softsensor("replay", FEEDER_BLENDER, drift_run, "--out", out, cwd=drift_run.parent)
    assert (done.returncode, drift_run.read_bytes()) == (2, before)
    assert message in done.stderr


def test_a_terminal_gets_a_progress_bar(drift_run, tmp_path):
    ours, theirs = pty.openpty()
    command = [*SOFTSENSOR, "replay", FEEDER_BLENDER, drift_run, "--out", tmp_path / "result.csv"]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        while b"gross error" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"Replaying" in shown
    assert b"%" in shown
