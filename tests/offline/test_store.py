"""The store, driven as the daemon drives it but without a clock or a network."""

import asyncio
import contextlib
import shutil
import sqlite3
import time
from datetime import UTC, datetime, timedelta

import pytest
from structlog.testing import capture_logs

from gateway.engine.readings import snapshots
from gateway.engine.workers import Delivery, InProcess
from gateway.errors import BadInput
from gateway.service.daemon.active_configuration import ActiveConfiguration
from gateway.service.daemon.persistence import Persistence
from gateway.service.store import recorder
from gateway.service.store.records import Given, Record
from gateway.site.site import load_site
from tests.support import HEATER_BOARD, in_process, simulated


class Run:
    def __init__(self, folder, *sets, site=None):
        self.folder, self.file = folder, folder / "store.sqlite"
        self.sets = [f"store.path={folder}", "estimator.kind=ekf", *sets]
        self.site = load_site(site) if site else load_site(HEATER_BOARD, self.sets)
        with capture_logs() as self.logged:
            self.persistence, self.active = Persistence(self.site, 1.0), ActiveConfiguration(self.site, 1.0)
            self.resumed = self.persistence.resume(self.active)
        self.active.engine.workers, self.time = InProcess(self.site), datetime.now(UTC)
        asyncio.run(self.persistence.begin(self.active, {}))

    def samples(self, count):
        for _, snapshot in snapshots(self.site, simulated(self.site, count)):
            saving, self.time = (
                self.persistence.wants_replay_checkpoint,
                self.time + timedelta(microseconds=1),
            )
            published, given = self.active.of_results, Given(snapshot, Delivery())
            values = published.values(self.active.engine.take(snapshot))
            self.persistence.record(
                Record(self.time, self.active.configuration, given, published.fields, values, 0)
            )
            if saving:
                self.persistence.replay_checkpoint(
                    self.active, self.active.engine.workers.solver.estimator.save()
                )
            time.sleep(0.001)
        return self

    def stop(self, checkpoint_age=0):
        self.persistence.checkpoint(self.active, self.time - timedelta(seconds=checkpoint_age), 0, now=True)
        self.persistence.end(self.active)
        return self

    def sql(self, script):
        with contextlib.closing(sqlite3.connect(self.file, isolation_level=None)) as store:
            return [store.execute(statement).fetchall() for statement in script.split(";")][-1]

    def command(self, *words):
        site = [HEATER_BOARD, *(f"--set={key}" for key in self.sets)]
        at = 2 if words[0] == "audit" else 1
        return in_process(*words[:at], *site, *words[at:])

    def reproduces(self):
        """How many samples it holds, having checked that a replay gives each again."""
        count, export = self.sql("SELECT count(*) FROM samples")[0][0], self.folder / "export.csv"
        self.command("export", "--out", export)
        assert f"in {count} of {count} " in self.command("replay", export, "--out", self.folder / "r.csv")[1]
        return count


@pytest.fixture(autouse=True)
def quick_rounds(monkeypatch):
    monkeypatch.setattr(recorder, "_ROUND_SECONDS", 0.002)
    monkeypatch.setattr(recorder, "_RETRY_SECONDS", 0.002)


def wait_for(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("the condition never came true")


@pytest.mark.parametrize(
    ("age", "damage", "change", "why"),
    [
        (10, "", "name=Renamed", None),
        (130, "", "name=Renamed", " s old, where 120 s is allowed"),
        (10, "", "store.resume_within=5s", "it is stale"),
        (-60, "", "name=Renamed", "the clock has been set back"),
        (0, "", "model.parameters.tau=20", "it is mismatched"),
        (0, "UPDATE checkpoints SET state = substr(state, 1, 99)", "name=Renamed", "it is damaged"),
        (0, "UPDATE checkpoints SET state = 'text'", "name=Renamed", "it is damaged"),
    ],
)
def test_only_a_sound_checkpoint_is_resumed_from(tmp_path, age, damage, change, why):
    Run(tmp_path).samples(5).stop(age).sql(damage)
    second = Run(tmp_path, change)
    second.persistence.end(second.active)
    assert second.resumed == (why is None)
    assert [why in line["reason"] for line in second.logged if line["log_level"] == "warning"] == [
        True
    ] * bool(why)
    assert second.sql("SELECT name FROM checkpoints") == [("set aside" if why else "current",)]
    assert second.sql("SELECT count(*) FROM samples") == [(5,)]


def test_a_damaged_file_is_kept_aside_and_a_new_one_begun(tmp_path):
    (tmp_path / "store.sqlite").write_bytes(b"not a database" * 100)
    run = Run(tmp_path).samples(3).stop()
    (kept,) = tmp_path.glob("damaged-*.sqlite")
    assert kept.read_bytes() == b"not a database" * 100
    assert kept.name in run.command("audit", "show")[1]
    assert run.reproduces() == 3


def test_damage_that_shows_only_at_a_write_does_not_end_the_recording(tmp_path):
    first = Run(tmp_path).samples(3).stop()
    ((page,),) = first.sql("SELECT rootpage FROM sqlite_master WHERE name = 'waypoints'")
    with first.file.open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    run = Run(tmp_path).samples(5)
    wait_for(lambda: list(tmp_path.glob("damaged-*.sqlite")) and not run.persistence.fault)
    assert run.stop().reproduces() == 5
    assert '"action": "store replaced"' in run.command("audit", "show")[1]


@pytest.mark.parametrize(
    ("change", "message"), [("user_version = 3", "has format 3"), ("application_id = 7", "another program's")]
)
def test_a_later_format_or_a_foreign_file_is_left_alone(tmp_path, change, message):
    run = Run(tmp_path).samples(1).stop()
    run.sql(f"PRAGMA {change}")
    before = run.file.read_bytes()
    with pytest.raises(BadInput, match=message):
        Run(tmp_path)
    assert message in run.command("export", "--out", tmp_path / "out.csv")[1]
    assert run.file.read_bytes() == before


def test_retention_drops_old_samples_and_what_stays_can_be_replayed(tmp_path):
    run = Run(tmp_path, "store.keep=300s").samples(400).stop()
    assert 100 <= run.reproduces() < 160
    assert run.command("audit", "verify")[0] == 0


def test_the_size_is_bounded(tmp_path):
    run = Run(tmp_path, "store.max_megabytes=1", "late_within=900s").samples(1)
    run.persistence._recorder.retention = run.persistence._recorder.retention._replace(bytes=150_000)
    assert 0 < run.samples(500).stop().reproduces() < 250
    assert run.file.stat().st_size < 500_000


def test_a_folder_that_cannot_be_written_is_an_alarm_until_it_can(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_MOST_WAITING", 20)
    (tmp_path / "disk").write_text("a file where the folder should be")
    run = Run(tmp_path / "disk/store").samples(60)
    assert run.persistence.fault == "Not a directory"
    (tmp_path / "disk").unlink()
    wait_for(lambda: run.persistence.fault is None)
    assert 25 < run.samples(15).stop().reproduces() < 35
    assert run.command("audit", "verify")[0] == 0


def test_a_store_that_is_deleted_under_the_daemon_is_begun_again(tmp_path):
    run = Run(tmp_path / "store").samples(5)
    wait_for(lambda: run.sql("SELECT count(*) FROM samples") == [(5,)])
    shutil.rmtree(run.folder)
    run.samples(1)
    wait_for(run.file.exists)
    assert run.samples(80).stop().reproduces() > 0


@pytest.mark.parametrize(
    ("tampering", "finding"),
    [
        ("UPDATE audit SET new = '{}' WHERE number = 1", "entry 1 has been changed"),
        ("DELETE FROM audit WHERE number = 2", "entry 2 is missing"),
        ("DELETE FROM audit WHERE number > 2", "entries 3 to 5 are missing"),
        ("DELETE FROM audit; DELETE FROM settings", "it has no entries"),
        ("UPDATE configurations SET text = replace(text, '16.2', '17')", "has been changed"),
        ("DELETE FROM configurations WHERE id = 1", "the configuration of entry 1 is missing"),
    ],
)
def test_tampering_with_the_audit_trail_is_found(tmp_path, tampering, finding):
    Run(tmp_path).stop()
    run = Run(tmp_path, "sensors.T1.sigma=0.3").stop()
    assert (
        '"old": {"sensors.T1.sigma": 0.2}, "new": {"sensors.T1.sigma": 0.3}'
        in run.command("audit", "show")[1]
    )
    assert (
        run.command("audit", "verify")[0],
        run.command("audit", "verify", "--includes=" + "0" * 64)[0],
    ) == (0, 1)
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        run.sql("DELETE FROM audit")
    run.sql(f"DROP TRIGGER audit_is_not_changed; DROP TRIGGER audit_is_not_cut; {tampering}")
    status, output = run.command("audit", "verify")
    assert (status, finding in output) == (1, True)


def test_a_trail_that_was_cut_stays_broken_when_it_grows_again(tmp_path):
    Run(tmp_path).stop().sql("DROP TRIGGER audit_is_not_cut; DELETE FROM audit WHERE number = 2")
    assert "entry 2 is missing" in Run(tmp_path).stop().command("audit", "verify")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--from=yesterday"], "--from yesterday: write a time with its zone"),
        (["--to=2026-01-05T08:00"], "write a time with its zone"),
        (["--to=1h"], "has no samples from that time; it has them from"),
        (["--set=store.path=/nowhere"], "/nowhere/store.sqlite: does not exist"),
    ],
)
def test_a_faulty_export_is_named_and_writes_nothing(tmp_path, arguments, message):
    status, output = (
        Run(tmp_path).samples(2).stop().command("export", "--out", tmp_path / "out.csv", *arguments)
    )
    assert (status, message in output, list(tmp_path.glob("*out.csv*"))) == (2, True, [])


def test_an_export_with_a_damaged_cell_names_its_line(tmp_path):
    run = Run(tmp_path).samples(4).stop()
    run.reproduces()
    export = tmp_path / "export.csv"
    export.write_text(export.read_text()[:-30] + "\n")
    assert (
        "export.csv: line 5: its `replay` cell"
        in run.command("replay", export, "--out", tmp_path / "r.csv")[1]
    )
