import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from tests.live.rig import PLANT, until
from tests.support import FEEDER_BLENDER, HEATER_BOARD

SCENARIO = """
format = 1
events = [
    { kind = "late", sensor = "C_B1_out", at = 20, by = 6, out_of_order = true },
    { kind = "slow", sensor = "F_B1_out", at = 0, interval = 3 },
    { kind = "upset", parameter = "feed_factor_F1", at = 120, factor = 0.7 },
]
"""


async def test_an_upset_is_named_and_diverted_though_the_nir_is_late_and_out_of_order(rig, tmp_path):
    (tmp_path / "upset.toml").write_text(SCENARIO)
    sets = ["deadline=1s", "divert.write=s=Divert"]
    command = rig.start("run", FEEDER_BLENDER, "--speed=8", sets=sets)
    tags = ["Status.Upset", "Upsets.feed_factor_F1", "Status.Divert", "Sensors.C_B1_out.GrossError"]
    tags += [f"Estimates.C_B1_out{part}" for part in ("", ".Predicted", ".Predicted.Sigma", ".OutOfSpec")]
    daemon = await rig.watch(*tags)
    rig.start("simulate", FEEDER_BLENDER, f"--scenario={tmp_path / 'upset.toml'}", "--speed=8", sets=sets)
    plant = await rig.watch(
        "Simulation.Time", "true.C_B1_out", "Divert", endpoint=rig.plant_endpoint, namespace=PLANT
    )

    await until(lambda: (plant.value("Simulation.Time") or 0) >= 100 and not plant.value("Divert"))
    assert (daemon.value("Status.Upset"), daemon.value("Upsets.feed_factor_F1")) == ("", False)
    await until(lambda: plant.value("Simulation.Time") >= 190)
    assert (daemon.value("Status.Upset"), daemon.value("Upsets.feed_factor_F1")) == ("feed_factor_F1", True)
    assert (daemon.value("Status.Divert"), plant.value("Divert")) == (True, True)
    assert daemon.value("Estimates.C_B1_out.OutOfSpec") > 0.99
    for name in ("Estimates.C_B1_out", "Estimates.C_B1_out.Predicted"):
        assert daemon.value(name) == pytest.approx(plant.value("true.C_B1_out"), abs=0.002)
    assert daemon.values("Sensors.C_B1_out.GrossError").count(True) <= 2
    assert command.events("process upset")[0]["parameter"] == "feed_factor_F1"


async def test_a_lab_result_on_another_server_is_placed_by_its_source_time(rig):
    """The thermistor reads 30 when the sample is taken, and 31 when the result of 29.5 comes."""
    plc = await rig.plc({"Q1": 0.0, "Q2": 0.0, "T1": 30.0})
    lims = await rig.plc({}, endpoint=rig.spare_endpoint)
    sets = ["period=100ms", "deadline=100ms", "sensors.T1.sigma=0.5"]
    sets += [
        f"sources.lims={{ endpoint = '{rig.spare_endpoint}', namespace = '{PLANT}', security = 'none' }}"
    ]
    sets += ["labs.probe={ node = 's=probe', source = 'lims', corrects = 'T1', sigma = 0.01, limit = 5.0 }"]
    command = rig.start("run", HEATER_BOARD, sets=sets)
    daemon = await rig.watch("Estimates.T1", "Sensors.T1.Bias")
    await until(lambda: daemon.status("Estimates.T1") == "Good")
    await daemon.samples(25)
    taken = datetime.now(UTC) - timedelta(seconds=2)
    await asyncio.sleep(0.5)
    await plc.set("T1", 31.0)
    await daemon.samples(40)

    await lims.add("probe", float("nan"))
    await lims.server.write_attribute_value(
        ua.NodeId("probe", lims.index), ua.DataValue(ua.Variant(29.5), SourceTimestamp=taken)
    )
    await until(
        lambda: abs(daemon.value("Estimates.T1") - 30.5) < 0.1 and daemon.value("Sensors.T1.Bias") > 0.4
    )
    await daemon.samples(30)
    assert daemon.value("Sensors.T1.Bias") == pytest.approx(0.5, abs=0.2)
    assert not command.events("data not used")
