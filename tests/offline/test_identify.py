"""`softsensor identify`, and what an input's `fitted_range` does."""

import numpy as np
import pytest

from gateway import SoftSensor
from tests.offline.fitting_plants import coloured, judged, lagged, saved, site, steps, written
from tests.support import in_process, shared_data

pytestmark = pytest.mark.slow


def plant(seed, count=1000, sigma=0.05):
    """y follows a after 7 s and b at once. `twin` is nearly a, and `idle` and `stuck` do nothing."""
    random = np.random.default_rng(seed)
    a, b, idle = (steps(random, count, every) for every in (37, 23, 31))
    y = 10 + lagged(2 * np.r_[np.zeros(7), a[:-7]], 8) - 0.5 * b + 0.05 * coloured(random, count, 30)
    inputs = {"a": 50 + a, "twin": 3 * a + 0.01 * random.standard_normal(count), "b": b, "idle": idle}
    return inputs | {"stuck": np.ones(count), "y": y + sigma * random.standard_normal(count)}, y


def identified(folder, columns, inputs, *options):
    return written(
        folder, "identify", saved(folder / "run.csv", columns), "--inputs", inputs, "--outputs", "y", *options
    )


def test_inputs_and_delays_are_chosen_and_the_site_predicts_another_run(tmp_path):
    new, said = identified(tmp_path, plant(1)[0], "a,twin,b,idle,stuck")
    assert set(new["inputs"]) in ({"a", "b"}, {"twin", "b"})
    assert "a and twin move together" in said
    assert "never move, and were left out: stuck" in said
    other, truth = plant(2)
    error, coverage, found = judged(tmp_path / "new.toml", other, "y", truth)
    assert (error < 0.035, coverage > 0.9, found["y.gross_error"].mean() < 0.01) == (True, True, True)
    other["y"][100:] = np.nan
    error, coverage, _ = judged(
        tmp_path / "new.toml", other, "y", truth, {"estimator.kind": "mhe", "estimator.compile": False}
    )
    assert error < 0.1
    assert coverage > 0.9


@pytest.mark.parametrize("held", [False, True], ids=["empty between", "held between"])
def test_sparse_and_late_lab_values_with_an_outlier_suffice(tmp_path, held):
    def run(seed, count):
        columns, truth = plant(seed, count, sigma=0.03)
        taken = np.arange(count) // 25 * 25 - 40
        columns["y"][500] += 8 * (seed == 3)
        columns["y"][510] += 8 * (seed == 3)
        shown = (taken >= 0) & (held | (np.arange(count) % 25 == 0))
        return columns | {
            "y": np.where(shown, columns["y"][taken], np.nan),
            "y.time": np.where(shown, taken, np.nan),
        }, truth

    new, _ = identified(tmp_path, run(3, 3000)[0], "a,b,idle")
    assert (new["sensors"]["y"]["interval"], set(new["inputs"])) == (25, {"a", "b"})
    other, truth = run(4, 600)
    error, coverage, found = judged(tmp_path / "new.toml", other | {"time": np.arange(600)}, "y", truth)
    print(error, coverage, np.mean(found["y.quality"] == "good"))
    assert (error < 0.15, coverage > 0.9, np.mean(found["y.quality"] == "good") > 0.7) == (True, True, True)


def test_only_the_outputs_that_rest_on_an_input_outside_its_fitted_range_turn_uncertain(tmp_path):
    random = np.random.default_rng(5)
    a, b = steps(random, 300, 17), steps(random, 300, 23)
    columns = {"Feed (kg/h)": a, "b": b, "y": lagged(a, 5) + 0.02 * random.standard_normal(300)}
    columns["z"] = lagged(b, 3) + 0.02 * random.standard_normal(300)
    identified(
        tmp_path, columns, "a,b", "--outputs", "z", "--column", "a=Feed (kg/h)", "--set", "name=Column"
    )
    a[100:120] = 1.5
    sensor = SoftSensor.from_site(tmp_path / "new.toml")
    results = [
        sensor.step({"a": a[k], "b": b[k], "y": lagged(a, 5)[k], "z": columns["z"][k]}) for k in range(150)
    ]
    assert {r.outputs["y"].reason for r in results[100:120]} == {"an input is outside its `fitted_range`"}
    assert {r.outputs["y"].quality for r in results[50:100] + results[130:]} == {"good"}
    assert {r.outputs["z"].quality for r in results[50:]} == {"good"}
    assert (
        in_process("replay", tmp_path / "new.toml", tmp_path / "run.csv", "--out", tmp_path / "result.csv")[0]
        == 0
    )


def test_a_fitted_range_is_in_its_tags_unit(tmp_path):
    keys = {"model.units.u": "kg", "inputs.u.unit": "g", "inputs.u.fitted_range": [0, 500]}
    found = SoftSensor.from_site(site(tmp_path), keys).run(
        {"u": np.repeat([400, 600], 10), "y": np.full(20, 0.4)}
    )
    assert found["x.quality"][[9, 10]].tolist() == ["good", "uncertain"]


def test_inputs_that_say_nothing_are_owned_up_to(tmp_path):
    random = np.random.default_rng(6)
    _, said = identified(tmp_path, {"a": steps(random, 300), "y": coloured(random, 300, 10)}, "a")
    assert "the inputs say little about y" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--inputs", "a,y"], "is an input too"),
        (["--inputs", "Feed rate"], "add --column"),
        (["--inputs", "c"], "has no column named c"),
        (["--inputs", "stuck"], "an input that moves"),
        (["--inputs", "a", "--period", "soon"], "is no time above zero"),
        (["--inputs", "a", "--period", "20s"], "record a longer run"),
        (["--inputs", ","], "give 1 to 30"),
    ],
)
def test_what_cannot_be_identified_is_refused_and_nothing_is_written(tmp_path, options, message):
    data = saved(tmp_path / "run.csv", plant(7, 200)[0])
    status, said = in_process("identify", data, *options, "--outputs", "y", "--out", tmp_path / "new.toml")
    assert (status, message in said, list(tmp_path.iterdir())) == (2, True, [data])


def test_the_measured_debutanizer_is_estimated_with_its_analyser_late(tmp_path):
    """Fitted to the first 700 samples, and judged on the rest."""
    table = np.genfromtxt(shared_data("debutanizer/first_half.csv"), delimiter=",", names=True)
    first, rest = ({name: part[name] for name in table.dtype.names} for part in np.split(table, [700]))
    identified(tmp_path, first, "u1,u2,u3,u4,u5,u6,u7")
    late = rest | {"y": np.r_[np.full(8, np.nan), rest["y"][:-8]]}
    error, coverage, _ = judged(tmp_path / "new.toml", late, "y", rest["y"], {"sensors.y.delay": 480})
    held = np.sqrt(np.mean((late["y"] - rest["y"])[50:] ** 2))
    print(error, coverage, held)
    assert (error < 0.6 * held, coverage >= 0.85) == (True, True)
