"""Whatever the workers or the model do, the daemon publishes, answers its clients and stops when told."""

import asyncio
import contextlib
import json
import urllib.request

import numpy as np
import psutil
import pytest
from asyncua import ua

from tests.live.rig import PLANT, until
from tests.live.test_daemon import gone
from tests.offline.test_formats import RELEASED
from tests.support import FEEDER_BLENDER, in_process, read_csv

NIR, ACTIVE, FLOW = "Estimates.C_B1_out", "Status.ActiveEstimator", "Estimates.F_B1_out"
DRIFT = 'format = 1\nevents = [{ kind = "drift", sensor = "C_B1_out", at = 80, size = 0.02, ramp = 5 }]'
FLAT_TOP = """
format = 1
name = "Silo"
period = "100ms"
deadline = "100ms"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:softsensor:plant", security = "none" }
sensors.volume = { node = "s=volume", sigma = 0.5, nominal = 2 }
outputs = { volume = {}, height = {} }
[model]
kind = "equations"
states.volume = { rate = "0", start_from = "volume", sigma = 1, noise = 3 }
algebraics.height = { zero = "2*min(height, 2) - volume", guess = 1 }
"""


def get(rig, path):
    with (
        contextlib.suppress(urllib.error.HTTPError),
        urllib.request.urlopen(f"http://{rig.web}{path}") as got,
    ):
        return got.read().decode()
    return "failure"


def no_period_missed(dcs, first):
    return set(np.diff(dcs.values("Status.Heartbeat")[first:])) == {1}


@pytest.mark.alone
async def test_an_analyser_280_periods_late_costs_no_period(rig):
    sets = ["sensors.C_B1_out.delay=280", "deadline=1s"]
    rig.start("simulate", FEEDER_BLENDER, "--speed=6", sets=sets)
    rig.start("run", FEEDER_BLENDER, "--speed=6", sets=sets)
    dcs = await rig.watch(NIR)
    await until(lambda: dcs.value("Status.Heartbeat") > 275, 90)
    first = len(dcs.changes["Status.Heartbeat"])
    await dcs.samples(50)
    assert no_period_missed(dcs, first)
    await dcs.becomes(NIR, "Good")
    assert dcs.value(NIR) == pytest.approx(0.1, abs=0.001)


@pytest.mark.alone
async def test_a_drift_stays_out_of_the_estimate_while_either_worker_or_both_are_frozen(rig):
    (rig.folder / "drift.toml").write_text(DRIFT)
    sets = ["deadline=1s", f"store.path={rig.folder}", "fallback.loss=least_squares"]
    daemon = rig.start("run", FEEDER_BLENDER, "--speed=6", sets=sets)
    dcs = await rig.watch(NIR, FLOW, ACTIVE, "Status.Divert")
    await dcs.watch_events()
    await daemon.logs("diagnosis ready")
    rig.start("simulate", FEEDER_BLENDER, "--speed=6", f"--scenario={rig.folder / 'drift.toml'}")
    plant = await rig.watch("Simulation.Time", endpoint=rig.plant_endpoint, namespace=PLANT)

    def frozen(*names, until_time):
        for name in names:
            with contextlib.suppress(psutil.NoSuchProcess):
                daemon.worker(name).suspend()
        return (plant.value("Simulation.Time") or 0) >= until_time

    await until(lambda: frozen(until_time=70))
    first, beats = len(dcs.changes[NIR]), len(dcs.changes["Status.Heartbeat"])
    await until(lambda: frozen("solver", until_time=100))
    assert (dcs.value(ACTIVE), dcs.status(FLOW), dcs.status(NIR)) == ("ekf", "Good", "UncertainSubNormal")
    await until(lambda: frozen("solver", "diagnosis", until_time=110))
    assert (dcs.status(FLOW), dcs.value("Status.Divert")) == ("UncertainSubNormal", True)
    assert "diagnosis" in await asyncio.to_thread(get, rig, "/healthz")
    await dcs.becomes(FLOW, "Good")
    await dcs.becomes(ACTIVE, "mhe")
    assert dcs.values(NIR)[first:] == pytest.approx([0.1] * len(dcs.values(NIR)[first:]), abs=0.002)
    assert no_period_missed(dcs, beats)
    assert ("diagnosis", True) in dcs.heard("Overrun")

    frozen("solver", "diagnosis", until_time=0)
    children = daemon.children()
    assert await daemon.stop() == 0
    await until(lambda: gone(children), 5)
    export, out, options = rig.folder / "export.csv", rig.folder / "out.csv", rig.options(sets)
    in_process("export", FEEDER_BLENDER, "--out", export, *options)
    count = len(read_csv(export))
    assert (
        f"in {count} of {count} " in in_process("replay", FEEDER_BLENDER, export, "--out", out, *options)[1]
    )


async def test_an_equation_without_a_root_does_not_stop_the_daemon(rig):
    (site := rig.folder / "silo.toml").write_text(FLAT_TOP)
    plc = await rig.plc({"volume": 3.0})
    daemon = rig.start("run", site)
    dcs = await rig.watch("Estimates.height")
    await dcs.becomes("Estimates.height", "Good")
    await plc.set("volume", 4.5)
    await dcs.becomes("Estimates.height", "BadOutOfRange")
    await dcs.samples(3)
    assert await asyncio.to_thread(get, rig, "/metrics") != "failure"
    await plc.set("volume", 3.0)
    await until(lambda: dcs.value("Estimates.height") == pytest.approx(1.5, abs=0.01))
    assert await daemon.stop() == 0


async def test_the_released_tags_and_metrics_are_all_there(rig):
    site, released = (
        rig.site(RELEASED / "site.toml"),
        json.loads((RELEASED / "surface.json").read_text("utf-8")),
    )
    rig.start("simulate", site)
    rig.start("run", site)
    dcs = await rig.watch("Estimates.level", ACTIVE)
    await dcs.becomes("Estimates.level", "Good")
    await dcs.becomes(ACTIVE, "rmhe")
    text = await asyncio.to_thread(get, rig, "/metrics")
    assert set(released["metrics"]) <= {line.rpartition(" ")[0] for line in text.splitlines()}
    for name, described in released["tags"].items():
        node = dcs.node(name)
        if name.endswith("EURange"):
            detail = str(await node.read_value())
        elif name.endswith("EngineeringUnits"):
            detail = (await node.read_value()).DisplayName.Text
        else:
            detail = (await node.read_attribute(ua.AttributeIds.Historizing)).Value.Value
        assert [(await node.read_data_type()).Identifier, detail] == described, name
