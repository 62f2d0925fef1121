"""What earlier releases stored must open whole. The files in `formats` are never made again; add new ones."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from gateway.engine.soft_sensor import SoftSensor
from gateway.service.store import states
from gateway.site.site import load_site
from tests.support import in_process, read_csv

FORMATS = Path(__file__).with_name("formats")


@pytest.fixture
def site(tmp_path):
    (tmp_path / "store").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "store/store.sqlite")) as store:
        store.executescript((FORMATS / "store-1.sql").read_text("utf-8"))
    return Path(shutil.copy(FORMATS / "site-1.toml", tmp_path))


def test_a_store_of_format_1_gives_its_samples_and_its_trail(site):
    export, result = site.with_name("export.csv"), site.with_name("result.csv")
    assert in_process("audit", "verify", site)[0] == 0
    assert in_process("export", site, "--out", export)[0] == 0
    rows = read_csv(export)
    assert [row["published.level.quality"] for row in rows] == ["uncertain"] * 2 + ["good"] * 4
    assert [float(rows[-1][f"published.{name}"]) for name in ("level", "level.lagged")] == pytest.approx(
        [1.00030470, 1.00040638]
    )
    assert "in 6 of 6 samples" in in_process("replay", site, export, "--out", result)[1]


def test_a_checkpoint_of_format_1_is_restored(site):
    with contextlib.closing(sqlite3.connect(site.parent / "store/store.sqlite")) as store:
        ((blob,),) = store.execute("SELECT state FROM checkpoints")
    engine = SoftSensor(load_site(site))
    engine.restore(states.decode(blob)["cycle"])
    assert engine.estimate.mean == pytest.approx([1.00030470])
    assert engine.step({"feed": 0.1, "level": 1.0}).outputs["level"].quality == "good"
