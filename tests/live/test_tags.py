"""The daemon between a hand-driven PLC and a DCS client."""

import math
import os

import psutil
import pytest
from asyncua import Client, ua

from tests.live.rig import AT_REST, PLANT, until
from tests.support import HEATER_BOARD, ROOT

T2 = "Estimates.T2"


async def test_the_tags_are_browsable_analog_items_that_nobody_can_write(rig):
    await rig.plc(AT_REST)
    daemon = rig.start("run", HEATER_BOARD, "--speed=10")
    tags = [T2, f"{T2}.Sigma", "Sensors.T1.GrossError", "Sensors.T1.Bias", "Status.Heartbeat"]
    tags += ["Status.ActiveEstimator", "Status.Overruns", "Status.SolveTime"]
    dcs = await rig.watch(*tags[:4], *tags[5:])
    await until(lambda: dcs.status(T2) == "Good")
    assert [type(dcs.value(tag)) for tag in tags] == [float, float, bool, float, int, str, int, float]
    assert dcs.changes[T2][-1].SourceTimestamp <= dcs.changes[T2][-1].ServerTimestamp

    for tag in tags:
        path = [f"{dcs.index}:{step}" for step in ["HeaterBoard", *tag.split(".")]]
        assert await dcs.client.nodes.objects.get_child(path) == dcs.node(tag)
    for tag in (T2, f"{T2}.Sigma", "Sensors.T1.Bias", "Status.SolveTime"):
        definitions = await dcs.node(tag).get_referenced_nodes(ua.ObjectIds.HasTypeDefinition)
        assert [node.nodeid for node in definitions] == [ua.NodeId(ua.ObjectIds.AnalogItemType)]
    span, unit = [await dcs.node(T2).get_child(f"0:{name}") for name in ("EURange", "EngineeringUnits")]
    assert await span.read_value() == ua.Range(0.0, 100.0)
    assert ((await unit.read_value()).DisplayName.Text, (await unit.read_value()).UnitId) == ("°C", 4408652)

    for node in [*map(dcs.node, tags), span]:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await node.write_value((await node.read_data_value()).Value)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await dcs.node(T2).set_writable()
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await dcs.client.delete_nodes([dcs.node(T2)])
    nameless = Client(rig.endpoint)  # skips activation, and so has no user at all
    await nameless.connect_sessionless()
    await nameless.create_session()
    with pytest.raises(ua.UaStatusCodeError):
        await nameless.get_node(dcs.node(T2).nodeid).write_value(1.0)
    await nameless.disconnect()
    admin = Client(rig.endpoint)
    admin.set_user("admin")
    with pytest.raises(ua.UaStatusCodeError, match="BadIdentityToken"):
        await admin.connect()
    listeners = [c for c in psutil.Process(daemon.process.pid).net_connections() if c.status == "LISTEN"]
    assert {listener.laddr.ip for listener in listeners} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("kind", "sets"),
    [
        ("ekf", ["estimator.kind=ekf"]),
        ("mhe", ["estimator.backend=ipopt", "model.integrator=radau", "estimator.horizon=3"]),
    ],
    ids=["ekf", "ipopt"],
)
async def test_other_estimators_and_implicit_models_run_in_the_solver_process(rig, kind, sets):
    await rig.plc(AT_REST | {"T1": 27.0})
    root = ["model.algebraics.root={zero='root^3 - T2'}", "outputs.root={}"]
    daemon = rig.start("run", HEATER_BOARD, "--speed=4", sets=[*sets, *root])
    dcs = await rig.watch("Estimates.root", "Status.ActiveEstimator", "Status.Overruns")
    await until(
        lambda: dcs.status("Estimates.root") == "Good" and dcs.value("Status.ActiveEstimator") == kind
    )
    assert dcs.value("Estimates.root") == pytest.approx(3.0)
    assert dcs.value("Status.Overruns") < dcs.value("Status.Heartbeat")
    assert len(daemon.events("solver")) == 1


async def test_quiet_bad_and_late_tags(rig):
    plc = await rig.plc({"Q1": 0.0, "T1": 21.0})
    daemon = rig.start("run", HEATER_BOARD, "--speed=20", sets=["sources.plc.timeout=1s"])
    dcs = await rig.watch(T2, "Sensors.T1.GrossError")
    assert (await until(lambda: daemon.events("tag refused")))[0]["tag"] == "Q2"
    assert dcs.status(T2) == "BadWaitingForInitialData"
    await plc.add("Q2", 0, ua.VariantType.Int16)
    await until(lambda: dcs.status(T2) == "Good")

    await dcs.samples(25)  # several timeouts in which nothing changes
    assert dcs.status(T2) == "Good"
    assert len(daemon.events("source connected")) == 1
    unusable = [(math.nan, ua.StatusCodes.Good), (99.0, ua.StatusCodes.BadSensorFailure)]
    for value, status in [*unusable, (99.0, ua.StatusCodes.UncertainSensorNotAccurate)]:
        await plc.set("T1", value, status)
        await until(lambda: dcs.status(T2) == "UncertainSubNormal")
        await plc.set("T1", 21.0, 0x480)  # Good, with info bits
        await until(lambda: dcs.status(T2) == "Good")
    assert True not in dcs.values("Sensors.T1.GrossError")
    assert dcs.value(T2) == pytest.approx(21.0)

    await plc.set("T1", 1e30)
    await until(lambda: dcs.value("Sensors.T1.GrossError"))
    assert dcs.value(T2) == pytest.approx(21.0)


async def test_a_moved_namespace_gives_the_right_node_even_with_no_compiler_and_nowhere_to_write(rig):
    plc = await rig.plc(AT_REST)
    bare = {
        "cwd": "/proc",
        "env": os.environ | {"CC": "/no/compiler", "HOME": "/proc", "PYTHONPATH": str(ROOT)},
    }
    daemon = rig.start(
        "run", HEATER_BOARD, "--speed=20", sets=["bad_after=6s", "store.path=/proc/store"], **bare
    )
    dcs = await rig.watch(T2, "Status.StoreFault")
    await until(lambda: dcs.status(T2) == "Good" and dcs.value("Status.StoreFault"))
    assert daemon.events("solver ready")[0]["compiled"] is False
    await plc.stop()
    await until(lambda: dcs.status(T2) == "BadNoCommunication")
    moved = await rig.plc(AT_REST | {"T1": 30.0}, other_namespaces=["urn:other"])
    for name in AT_REST:
        await moved.server.nodes.objects.add_variable(ua.NodeId(name, plc.index), f"other {name}", 77.0)
    await until(lambda: dcs.status(T2) == "Good")
    assert dcs.value(T2) == pytest.approx(30.0)


async def test_two_sources_are_read_and_losing_either_is_not_good(rig):
    await rig.plc({"Q1": 0.0, "Q2": 0.0})
    analyser = await rig.plc({"T1": 25.0}, endpoint=rig.spare_endpoint)
    second = f"sources.lab={{endpoint='{rig.spare_endpoint}', namespace='{PLANT}', security='none'}}"
    rig.start("run", HEATER_BOARD, "--speed=20", sets=[second, "sensors.T1.source=lab"])
    dcs = await rig.watch(T2)
    await until(lambda: dcs.status(T2) == "Good")
    assert dcs.value(T2) == pytest.approx(25.0)
    await analyser.stop()
    await until(lambda: dcs.status(T2) == "UncertainNoCommunicationLastUsableValue")


async def test_write_back_sends_bare_values_in_the_plcs_types_with_validity_and_heartbeat(rig):
    plc = await rig.plc(AT_REST | {"T1": 21.4})
    await plc.add("Single", 0.0, ua.VariantType.Float, writable=True)
    await plc.add("SoftSensor.Valid", True, ua.VariantType.Boolean, writable=True)
    await plc.add("SoftSensor.Heartbeat", 0, ua.VariantType.SByte, writable=True)
    sets = ["outputs.T1.write=s=Single", "outputs.T2.write=s=Whole"]
    daemon = rig.start("run", HEATER_BOARD, "--speed=60", sets=sets)

    def value(name):
        return plc.get(name).Value.Value

    await until(lambda: value("SoftSensor.Heartbeat") > 10)
    assert value("SoftSensor.Valid") is False  # one of the two values has nowhere to go
    assert daemon.events("write-back refused")[0]["node"] == "s=Whole"
    await plc.add("Whole", 0, ua.VariantType.Int16, writable=True)
    await until(lambda: value("SoftSensor.Valid"))
    assert (value("Single"), value("Whole")) == (pytest.approx(21.4), 21)
    assert (plc.get("Single").SourceTimestamp, plc.get("Single").Value.VariantType) == (
        None,
        ua.VariantType.Float,
    )

    await plc.set("T1", 0.0, ua.StatusCodes.BadSensorFailure)
    await until(lambda: not value("SoftSensor.Valid"))
    await plc.set("T1", 21.4)
    await until(lambda: value("SoftSensor.Heartbeat") > 100)
    await until(lambda: value("SoftSensor.Heartbeat") < 100)  # wrapped, as its type ends at 127
    await until(lambda: value("SoftSensor.Valid"))
    assert await daemon.stop() == 0
    assert value("SoftSensor.Valid") is False
