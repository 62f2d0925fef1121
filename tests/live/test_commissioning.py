"""`browse` and `check --connect`, against one server that all these tests share."""

import asyncio
import re
import tomllib
import uuid

import pytest
import pytest_asyncio
from asyncua import ua

from gateway.errors import BadInput
from gateway.service.opcua.listener import data_value, new_server
from gateway.site.site import load_site
from gateway.tools.cli.browse import browse_server
from gateway.tools.cli.check import check_site
from gateway.tools.commissioning.browse import Search
from gateway.tools.commissioning.connection_check import check_connections
from tests.live.rig import PLANT, free_endpoints
from tests.support import HEATER_BOARD, softsensor

pytestmark = pytest.mark.asyncio(loop_scope="module")
Type = ua.VariantType
EVERYTHING = Search(None, None, "", 5000)
ODD_IDS = ['"DB1"."Weight"', 'it\'s \\ "odd"\x1b[2J', 4711, uuid.UUID(int=7), b"\x00\xff"]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plc():
    (endpoint,) = free_endpoints(1)
    server = await new_server(endpoint, "test PLC")
    other, index = await server.register_namespace("urn:other"), await server.register_namespace(PLANT)
    line = await server.nodes.objects.add_folder(ua.NodeId("Line", index), f"{index}:Line")
    odd = await line.add_folder(ua.NodeId("Odd", index), f"{index}:Odd")
    await odd.add_reference(line, ua.ObjectIds.HasComponent)  # a loop

    async def add(name, value, kind=Type.Double, *, writable=False, **options):
        node = await line.add_variable(ua.NodeId(name, index), f"{index}:{name}", value, kind, **options)
        await node.set_writable(writable)
        return node

    await add("Q1", 50, Type.Int16)
    await add("Q2", 30.0, datatype=ua.NodeId(ua.ObjectIds.Duration))
    await add("T1", 21.5, Type.Float)
    hot = await add("Hot", 700.0)
    await hot.add_property(0, "EngineeringUnits", ua.EUInformation(DisplayName=ua.LocalizedText("°F")))
    await add("Text", "21.5", Type.String)
    await add("Array", [1.0, 2.0])
    await (await add("Secret", 1.0)).unset_attr_bit(
        ua.AttributeIds.UserAccessLevel, ua.AccessLevel.CurrentRead
    )
    broken = await add("Broken", 1.0)
    await server.write_attribute_value(broken.nodeid, data_value(0.0, Type.Double, "BadSensorFailure", None))
    await add("Estimate", 0.0, Type.Float, writable=True)
    await add("SoftSensor.Valid", False, Type.Boolean, writable=True)
    await add("SoftSensor.Heartbeat", 0, Type.UInt16, writable=True)
    for number, identifier in enumerate(ODD_IDS):
        await odd.add_variable(ua.NodeId(identifier, index), f"{index}:odd{number}", float(number))
    await odd.add_variable(ua.NodeId("Far", other), f"{other}:odd5", 5.0)

    # As a small PLC does, it refuses long requests.
    service, read = server.iserver.attribute_service, server.iserver.attribute_service.read

    def limited(request):
        if len(request.NodesToRead) > 20:
            raise ua.uaerrors.BadTooManyOperations
        return read(request)

    service.read = limited
    async with server:
        yield endpoint


def site_on(endpoint, *overrides):
    return load_site(HEATER_BOARD, [f"sources.plc.endpoint={endpoint}", *overrides])


async def listed(capsys, *arguments):
    await asyncio.to_thread(browse_server, *arguments)
    printed = capsys.readouterr()
    return {row[-1]: row[:-1] for row in map(re.compile("  +").split, printed.out.splitlines()[3:])}, printed


async def test_browse_lists_each_tag_once_with_its_type_and_value(plc, capsys):
    rows, printed = await listed(capsys, plc, None, [], EVERYTHING)
    assert tomllib.loads(printed.out.splitlines()[0]) == {"namespace": PLANT}
    assert printed.err == f"17 tags on {plc}.\n"
    assert "\x1b" not in printed.out
    assert rows["/Line/Q1"] == ['"s=Q1"', "Int16", "r-", "50"]
    assert rows["/Line/Q2"][1] == "Double"
    assert rows["/Line/Hot"][3] == "700 °F"
    assert rows["/Line/Array"][1:] == ["Double[]", "r-", "2 values"]
    assert rows["/Line/Broken"][3] == "(BadSensorFailure)"
    assert rows["/Line/Estimate"][2] == "rw"


async def test_each_listed_node_can_be_pasted_into_a_site(plc, capsys):
    overrides = [f"sources.plc.endpoint={plc}"]
    rows, _ = await listed(capsys, str(HEATER_BOARD), "plc", overrides, EVERYTHING._replace(match="/ODD"))
    assert rows["/Line/Odd/odd5"][0] == '"nsu=urn:other;s=Far"'
    pasted = [f"sensors.{path[-4:]}={{node={row[0]}, sigma=1, measures='T1'}}" for path, row in rows.items()]
    found = await check_connections(site_on(plc, *pasted))
    assert re.findall(r"sensors.odd(\d).node +ok, Double (\d)", "\n".join(found.lines)) == [
        (str(number), str(number)) for number in range(6)
    ]


async def test_browse_is_bounded_and_says_so(plc, capsys):
    rows, printed = await listed(capsys, plc, None, [], EVERYTHING._replace(under="s=Odd", limit=3))
    assert 0 < len(rows) <= 3
    assert "There are more" in printed.err
    with pytest.raises(BadInput, match="--under s=Nowhere: is not on the server"):
        await listed(capsys, plc, None, [], EVERYTHING._replace(under="s=Nowhere"))
    with pytest.raises(BadInput, match="cannot be browsed"):
        await listed(capsys, free_endpoints(1)[0], None, [], EVERYTHING)


async def test_a_sound_site_passes(plc, capsys):
    site = site_on(
        plc, "outputs.T2.write=s=Estimate", "sensors.T1.unit=K", "sources.plc.heartbeat=ns=0;i=2258"
    )
    await asyncio.to_thread(check_site, site, connect=True, timed=False)
    printed = capsys.readouterr().out
    assert "ok, Float 21.5 = -251.65 °C" in printed
    assert (printed.count("ok, "), printed.count("Warning")) == (7, 0)


async def test_the_command_reports_every_problem_together(plc):
    expected = {
        "inputs.Q1.node=s=Nowhere": "no such node",
        "inputs.Q2.node=s=Line": "is a folder",
        "sensors.T1.node=s=Text": "its type is String",
        "sensors.T2={node='s=Array', sigma=1}": "is an array",
        "labs.probe={node='s=Secret', corrects='T1', sigma=1, limit=1}": "may not be read",
        "outputs.T1.write=s=Q1": "may not be written",
        "outputs.T2.write=s=SoftSensor.Valid": "cannot hold an estimate",
        "write_back.valid=s=Absent": "no such node",
        "write_back.heartbeat=s=T1": "may not be written",
        "sources.plc.heartbeat=s=Pulse": "no such node",
        f"sources.plc.standby={free_endpoints(1)[0]}": "cannot use",
    }
    sets = [f"--set={override}" for override in (f"sources.plc.endpoint={plc}", *expected)]
    done = await asyncio.to_thread(softsensor, "check", HEATER_BOARD, "--connect", "--no-timing", *sets)
    lines = done.stderr.splitlines()
    assert (done.returncode, len(lines)) == (2, len(expected)), done.stderr
    for override, message in expected.items():
        assert any(f": {override.partition('=')[0]}" in line and message in line for line in lines), override


async def test_the_standby_must_have_the_tags_and_the_namespace_too(plc):
    site = site_on(free_endpoints(1)[0], f"sources.plc.standby={plc}", "sources.plc.namespace=urn:typo")
    problems = dict((await check_connections(site)).problems)
    assert "cannot use" in problems["sources.plc.endpoint"]
    assert repr(PLANT) in problems["sources.plc.namespace"]
    assert plc in problems["sensors.T1.node"]


async def test_what_is_only_doubtful_is_a_warning(plc):
    site = site_on(
        plc,
        *("sensors.T1.node=s=Hot", "sensors.T1.range=[0, 100]", "inputs.Q1.node=s=Broken"),
        *("outputs.T2={write='s=SoftSensor.Heartbeat', range=[20, 30]}", "write_back.heartbeat=s=Estimate"),
        *("sources.plc.heartbeat=s=Text", "sources.plc.heartbeat_timeout=200ms"),
    )
    found = await check_connections(site)
    assert found.problems == []
    doubts = ["BadSensorFailure", "in °F, not °C", "outside `range`", "stood still", "into 10 steps"]
    assert all(doubt in text for doubt, (_, text) in zip(doubts, found.warnings, strict=True))
