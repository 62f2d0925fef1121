import tomllib
from pathlib import Path

import numpy as np
import pytest

from gateway.errors import BadInput
from gateway.site.site import load_site
from gateway.tools.simulator.plant import Plant
from gateway.tools.simulator.scenario import load_scenario
from tests.support import FEEDER_BLENDER, ROOT, simulated


@pytest.fixture(scope="module")
def line():
    return load_site(FEEDER_BLENDER)


def series(rows, name):
    return np.array([row.values[name] for row in rows])


def sensor_error(rows, name):
    return series(rows, name) - series(rows, f"true.{name}")


def test_noise_has_the_sensors_sigma_and_follows_the_seed(line):
    rows = simulated(line, 600, seed=1)
    assert sensor_error(rows, "F_B1_out").std() == pytest.approx(0.36, rel=0.1)
    assert rows == simulated(line, 600, seed=1)
    assert rows != simulated(line, 600, seed=2)


def test_sensor_faults_change_the_reading_and_not_the_truth(line):
    events = [
        {"kind": "drift", "sensor": "F_B1_out", "at": 1, "size": 2.0, "ramp": 2, "hold": 2},
        {"kind": "outlier", "sensor": "F_B1_out", "at": 7.5, "size": -9.0},
        {"kind": "dropout", "sensor": "F_B1_out", "at": 9, "lasts": 1},
    ]
    rows = simulated(line, 11, events, noise=0.0)
    assert sensor_error(rows, "F_B1_out") == pytest.approx(
        [0, 0, 1, 2, 2, 2, 1, 0, -9, np.nan, 0], nan_ok=True
    )
    assert series(rows, "true.F_B1_out") == pytest.approx(series(simulated(line, 11), "true.F_B1_out"))


def test_an_upset_and_a_set_point_change_the_truth(line):
    events = [{"kind": "upset", "parameter": "feed_factor_F1", "at": 10, "factor": 0.8, "lasts": 90}]
    events += [{"kind": "set_point", "input": "omega_F1", "at": 150, "value": 24.0}]
    rows = simulated(line, 250, events)
    assert series(rows, "true.F_F1")[[9, 10, 99, 100, 150]] == pytest.approx([1, 0.8, 0.8, 1, 1.2], rel=2e-3)
    assert series(rows, "true.C_B1_out")[[99, 249]] == pytest.approx([0.8 / 9.8, 1.2 / 10.2], rel=5e-3)
    assert series(rows, "omega_F1")[[149, 150]].tolist() == [20, 24]


def test_hoppers_are_refilled_on_cue_and_by_themselves(line):
    rows = simulated(line, 1200, [{"kind": "refill", "hopper": "M_F2", "at": 100, "lasts": 4}])
    signal, mass = series(rows, "refill_F2"), series(rows, "true.M_F2")
    assert np.flatnonzero(signal[:200]).tolist() == [100, 101, 102, 103]
    assert mass[104] == pytest.approx(5.0, abs=0.02)
    assert signal[200:].sum() == 10
    assert mass.min() > 2.9


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("site_configs/**/scenarios/*.toml")), ids=lambda path: path.stem
)
def test_each_shipped_scenario_runs_on_its_site(path):
    site = load_site(Path(tomllib.loads(path.read_text())["description"].partition(":")[0]))
    scenario = load_scenario(site, path.stem)
    rows = Plant(site, scenario).rows()
    last = next(row for row in rows if row.time >= scenario.duration)
    assert np.isfinite(list(last.values.values())).all()


def test_a_faulty_scenario_is_refused_by_key(line, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        'format = 1\nevents = [{ kind = "outlier", sensor = "NIR", at = "1s", size = 1, sise = 2 }]'
    )
    with pytest.raises(
        BadInput, match=r"(?s)events\[1\].sise: is not a known.*events\[1\].sensor: .* no such sensor"
    ):
        load_scenario(line, str(path))
    with pytest.raises(BadInput, match="did you mean 'nir_drift'"):
        load_scenario(line, "nir-drift")
