"""Serves rows of values in real time, as the OPC UA servers that a site expects."""

import asyncio
import contextlib
import gc
import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import structlog
from asyncua import Server, ua

from gateway.errors import BadInput
from gateway.historian.recording import Row
from gateway.opcua.listener import data_value, listening, new_server
from gateway.opcua.nodes import resolve
from gateway.simulator.plant import Plant, truth_columns
from gateway.site.site import Site
from gateway.site.values import is_loopback

TIME_TAG = "Simulation.Time"
SET_POINT_PREFIX = "SetPoint."

log = structlog.get_logger()


@dataclass(frozen=True)
class _Tag:
    server: Server
    node_id: ua.NodeId
    kind: ua.VariantType

    async def write(self, value: float, measured: datetime | None, bad: str = "BadSensorFailure") -> None:
        typed = value > 0 if self.kind is ua.VariantType.Boolean else value
        status = "Good" if math.isfinite(value) else bad
        await self.server.write_attribute_value(self.node_id, data_value(typed, self.kind, status, measured))


class PlantServer:
    """With the `plant` that makes the rows, the first source also has its truth and a set-point per input."""

    def __init__(self, site: Site, plant: Plant | None = None) -> None:
        self._site, self._plant = site, plant
        self._extras = [*(truth_columns(site) if plant else ()), TIME_TAG]
        self._set_points: dict[str, tuple[_Tag, float]] = {}
        """Each with the value that we last gave it, so that a client's write can be told."""
        self._servers: dict[str, Server] = {}
        self._tags: dict[str, _Tag] = {}
        for name, source in site.config.sources.items():
            if not is_loopback(source.endpoint):
                raise BadInput(
                    f"{site.path}: sources.{name}.endpoint: the simulator listens on loopback only; "
                    f"add --set sources.{name}.endpoint=opc.tcp://127.0.0.1:4841"
                )

    async def serve(self, rows: Iterable[Row], speed: float) -> None:
        """Until the rows end. A sensor whose cell is empty for longer than its interval turns Bad."""
        async with contextlib.AsyncExitStack() as stack:
            await self._create_tags()
            gc.freeze()
            keys = {source.endpoint: name for name, source in self._site.config.sources.items()}
            for endpoint, server in self._servers.items():
                where = f"{self._site.path}: sources.{keys[endpoint]}.endpoint"
                await stack.enter_async_context(listening(server, where))
                log.info("simulated plant listening", endpoint=endpoint)

            loop, period = asyncio.get_running_loop(), self._site.config.period
            started, read_at = loop.time(), dict.fromkeys(self._site.config.sensors, 0.0)
            due_within = {name: table.interval or period for name, table in self._site.config.sensors.items()}
            for row in rows:
                due = started + row.time / speed
                await asyncio.sleep(max(0.0, due - loop.time()))
                measured = datetime.now(UTC) - timedelta(seconds=loop.time() - due)
                read_at |= dict.fromkeys(read_at.keys() & row.values.keys(), row.time)
                silent = {
                    name: math.nan for name, at in read_at.items() if row.time - at > 0.98 * due_within[name]
                }
                for name, value in (silent | row.values | {TIME_TAG: row.time}).items():
                    lateness = timedelta(seconds=(row.time - row.times.get(name, row.time)) / speed)
                    await self._tags[name].write(value, measured - lateness)
                await self._follow_set_points()
            await asyncio.sleep(period / speed)  # lets the last row be sampled
            log.info("the recording has ended")

    async def _follow_set_points(self) -> None:
        if self._plant is None:
            return
        for name, (tag, served) in self._set_points.items():
            found = tag.server.read_attribute_value(tag.node_id).Value
            if found and isinstance(found.Value, float) and found.Value != served:
                self._plant.set_input(name, found.Value)
            self._set_points[name] = (tag, value := self._plant.inputs[name])
            await tag.write(value, None)

    async def _create_tags(self) -> None:
        site, variables = self._site, self._site.system.model.variables
        for name, table in site.tags.items():
            boolean = name in site.config.inputs and variables[name].boolean
            self._tags[name] = await self._tag(table.source, table.node, name, boolean=boolean)
        for name in self._extras:
            self._tags[name] = await self._tag(None, f"s={name}", name)
        for tag in self._tags.values():
            await tag.write(math.nan, None, "BadWaitingForInitialData")

        for name, value in self._plant.inputs.items() if self._plant else ():
            tag = await self._tag(None, f"s={SET_POINT_PREFIX}{name}", SET_POINT_PREFIX + name)
            await tag.server.get_node(tag.node_id).set_writable()
            await tag.write(value, None)
            self._set_points[name] = (tag, value)

        write_back = site.config.write_back
        for node in site.write_nodes:
            tag = await self._tag(
                write_back.source,
                node,
                node.partition("=")[2],
                boolean=node in (write_back.valid, site.config.divert.write),
            )
            await tag.server.get_node(tag.node_id).set_writable()

    async def _tag(self, source_name: str | None, node: str, name: str, *, boolean: bool = False) -> _Tag:
        source = self._site.config.sources[self._site.source_name(source_name)]
        if source.endpoint not in self._servers:
            self._servers[source.endpoint] = await new_server(source.endpoint, "Simulated plant")
        server = self._servers[source.endpoint]
        index = await server.register_namespace(source.namespace)
        node_id = resolve(node, source.namespace, await server.get_namespace_array())
        assert node_id is not None
        tag = _Tag(server, node_id, ua.VariantType.Boolean if boolean else ua.VariantType.Double)
        with contextlib.suppress(ua.uaerrors.BadNodeIdExists):  # two variables may read one node
            await server.nodes.objects.add_variable(
                node_id, ua.QualifiedName(name, index), ua.get_default_value(tag.kind), tag.kind
            )
        return tag
