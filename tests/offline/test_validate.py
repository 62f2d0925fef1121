"""`softsensor validate`."""

import re

import numpy as np
import pytest

from tests.offline.fitting_plants import first_order, judged, saved, site
from tests.support import in_process

RIGHT = {
    "model.parameters.gain": 2.0,
    "model.parameters.tau": 15.0,
    "model.states.x.noise": 0.02,
    "sensors.y.sigma": 0.1,
}


def validated(folder, columns, keys, *options):
    changes = [f"--set={key}={value}" for key, value in (RIGHT | keys).items()]
    return in_process("validate", site(folder), saved(folder / "run.csv", columns), *changes, *options)


def figures(said, signal):
    """RMSE and coverage: filtered, withheld, and in open loop."""
    return np.reshape(
        re.findall(r"[\d.]+", re.search(rf"^{signal} +\d+ (.*)", said, re.M)[1]), (3, 2)
    ).astype(float)


def test_a_right_site_passes_with_the_figures_that_theory_gives(tmp_path):
    columns = first_order(1)
    status, said = validated(tmp_path, columns, {}, "--report", tmp_path / "report.html")
    assert (status, "Verdict: pass.\n" in said) == (0, True)
    filtered, withheld, free = figures(said, "true.x")
    assert filtered[0] == pytest.approx(
        judged(tmp_path / "site.toml", columns, "x", columns["true.x"], RIGHT)[0], rel=0.05
    )
    assert filtered[0] < withheld[0] <= free[0] == pytest.approx(0.02 / np.sqrt(1 - np.exp(-2 / 15)), rel=0.2)
    assert [filtered[1], withheld[1], free[1]] == pytest.approx([95] * 3, abs=4)
    assert re.search(r"^y +0\.\d % +\S+ +3 of 3", said, re.M)
    assert "Verdict: pass." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "count", "reason"),
    [
        ({"model.states.x.noise": 0.002}, 400, "the 95 % band holds true.x only"),
        ({"sensors.y.sigma": 0.02}, 400, "y is flagged on"),
        ({"flags.raise_above": 100, "flags.outlier_above": 100}, 400, "in y go unflagged"),
        ({"inputs.u.range": "[-1e-9, 1e-9]"}, 400, "an output is Bad"),
        ({}, 12, "give a longer run"),
    ],
)
def test_each_shortcoming_fails_it(tmp_path, keys, count, reason):
    status, said = validated(tmp_path, first_order(2, count), keys)
    assert (status, reason in said, "Verdict: fail.\n" in said) == (1, True, True)


def test_a_late_reading_is_scored_against_what_was_published_at_its_time(tmp_path):
    columns = first_order(3, 600, sigma=0.01)
    columns["y"] = np.r_[np.full(8, np.nan), columns["y"][:-8]]
    said = validated(tmp_path, columns, {"sensors.y.sigma": 0.01, "sensors.y.delay": 8})[1]
    assert figures(said, "y")[0, 0] == pytest.approx(figures(said, "true.x")[0, 0], rel=0.1)
    assert figures(said, "y")[0, 0] > 0.03
