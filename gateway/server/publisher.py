"""Our own server's tags."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from asyncua import Node, Server, ua

from gateway.cycle.quality import Status
from gateway.cycle.result import NO_ESTIMATOR, Result
from gateway.cycle.tags import TagValue, tag_values
from gateway.monitoring.health import Bulletin, Health
from gateway.opcua.listener import data_value
from gateway.pacing import Share
from gateway.site.site import Site
from gateway.store.records import Configuration

NAMESPACE = "urn:softsensor"

_UNIT_SYSTEM = "http://www.opcfoundation.org/UA/units/un/cefact"
_UNIT_CODES = {  # UNECE recommendation 20
    "": "C62",
    "%": "P1",
    "K": "KEL",
    "°C": "CEL",
    "degC": "CEL",
    "g": "GRM",
    "kg": "KGM",
    "kg/h": "E93",
    "kg/s": "KGS",
    "kg/kg": "3H",
    "m": "MTR",
    "ms": "C26",
    "s": "SEC",
    "rpm": "M46",
    "Pa": "PAL",
    "bar": "BAR",
    "W": "WTT",
}
_Type = ua.VariantType
_HEARTBEAT = "Status.Heartbeat"
_SERVICE_LEVEL = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServiceLevel))
_READ_AND_HISTORY = ua.Variant(ua.AccessLevel.CurrentRead.mask | ua.AccessLevel.HistoryRead.mask, _Type.Byte)


class _Tag(NamedTuple):
    name: str
    kind: ua.VariantType = _Type.Double
    unit: str = ""
    span: tuple[float, float] | None = None
    """Only an analog item has one."""
    recorded: bool = True
    length: int = 0
    """Of an array."""


def recorded_values(result: Result, health: int, configuration: Configuration) -> dict[str, TagValue]:
    return tag_values(result) | {
        "Status.Health": TagValue(int(health)),
        "Status.Configuration": TagValue(configuration.hash),
        "Status.Profile": TagValue(configuration.profile or ""),
    }


class Publisher:
    def __init__(self, server: Server, root: Node, *, stored: bool) -> None:
        self._server, self._stored, self._index = server, stored, root.nodeid.NamespaceIndex
        self._nodes: dict[str, Node] = {"": root}
        self._tags: dict[str, _Tag] = {}
        self._last: dict[str, TagValue] = {}
        self._service_level = 0

    def __len__(self) -> int:
        return len(self._tags)

    async def arrange(self, site: Site, share: Share) -> None:
        """Add what this site needs. A tag is never removed, as clients may be subscribed to it."""
        for tag in _tags(site):
            await share.pause()
            if tag.name not in self._tags:
                await self._create(tag)
            if tag.length and tag != self._tags.get(tag.name):
                dimensions = ua.DataValue(ua.Variant([tag.length], _Type.UInt32))
                await self._nodes[tag.name].write_attribute(ua.AttributeIds.ArrayDimensions, dimensions)
            if tag.span and tag != self._tags.get(tag.name):
                await self._describe(tag, tag.span)
            self._tags[tag.name] = tag

    async def publish_start(self, configuration: Configuration) -> None:
        nothing = Result(0, {}, {}, NO_ESTIMATOR, 0.0, 0)
        await self._write_all(recorded_values(nothing, Health.FAILURE, configuration), 1, None)

    async def publish(self, bulletin: Bulletin, configuration: Configuration) -> None:
        values = recorded_values(bulletin.result, bulletin.health, configuration)
        values["Status.HealthReason"] = TagValue(bulletin.health_reason)
        values["Status.StoreFault"] = TagValue(bulletin.store_fault is not None)
        for name, source in bulletin.sources.items():
            values[f"Sources.{name}.Connected"] = TagValue(source.connected)
            values[f"Sources.{name}.Endpoint"] = TagValue(source.endpoint)
        await self._write_all(values, bulletin.service_level, bulletin.time)

    def historized(self, node: ua.NodeId) -> tuple[str, ua.VariantType] | None:
        tag = self._tags.get(str(node.Identifier)) if node.NamespaceIndex == self._index else None
        return (tag.name, tag.kind) if tag and tag.recorded else None

    async def _write_all(
        self, values: Mapping[str, TagValue], service_level: int, time: datetime | None
    ) -> None:
        for name in self._last.keys() - values.keys():
            await self._write(name, TagValue(0, Status.OUT_OF_SERVICE), time)
        for name, value in values.items():
            if name != _HEARTBEAT:
                await self._write(name, value, time)
        if service_level != self._service_level:
            await self._server.write_attribute_value(
                _SERVICE_LEVEL, data_value(service_level, _Type.Byte, "Good", time)
            )
        # Last, so that a client which sees it change finds the whole sample in place.
        await self._write(_HEARTBEAT, values[_HEARTBEAT], time)
        self._last, self._service_level = dict(values), service_level

    async def _write(self, name: str, given: TagValue, time: datetime | None) -> None:
        data = data_value(given.value, self._tags[name].kind, given.status.value, time)
        await self._server.write_attribute_value(self._nodes[name].nodeid, data)

    async def _parent(self, name: str) -> Node:
        parent = name.rpartition(".")[0]
        if parent not in self._nodes:
            self._nodes[parent] = await (await self._parent(parent)).add_folder(*self._names(parent))
        return self._nodes[parent]

    async def _create(self, tag: _Tag) -> None:
        parent = await self._parent(tag.name)
        node = await parent.add_variable(*self._names(tag.name), ua.get_default_value(tag.kind), tag.kind)
        self._nodes[tag.name] = node
        if tag.length:
            await node.write_value_rank(ua.ValueRank.OneDimension)
        await self._server.write_attribute_value(
            node.nodeid, data_value(None, tag.kind, Status.WAITING.value, None)
        )
        if self._stored and tag.recorded:
            await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(ua.Variant(True)))
            for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
                await node.write_attribute(attribute, ua.DataValue(_READ_AND_HISTORY))
        if tag.span:
            definition = ua.ObjectIds.HasTypeDefinition
            await node.delete_reference(ua.ObjectIds.BaseDataVariableType, definition, bidirectional=False)
            await node.add_reference(ua.ObjectIds.AnalogItemType, definition, bidirectional=False)

    async def _describe(self, tag: _Tag, span: tuple[float, float]) -> None:
        code, label = _UNIT_CODES.get(tag.unit), ua.LocalizedText(tag.unit or "1")
        unit_id = int.from_bytes(code.encode(), "big") if code else -1
        properties: dict[str, Any] = {
            "EURange": ua.Range(*span),
            "EngineeringUnits": ua.EUInformation(_UNIT_SYSTEM, unit_id, label, label),
        }
        for name, value in properties.items():
            if (full := f"{tag.name}.{name}") in self._nodes:
                await self._nodes[full].write_value(value)
            else:
                kind, node_id = getattr(ua.ObjectIds, type(value).__name__), self._names(full)[0]
                self._nodes[full] = await self._nodes[tag.name].add_property(
                    node_id, ua.QualifiedName(name, 0), value, datatype=kind
                )

    def _names(self, name: str) -> tuple[ua.NodeId, ua.QualifiedName]:
        return ua.NodeId(ua.String(name), self._index), ua.QualifiedName(name.rpartition(".")[2], self._index)


def _tags(site: Site) -> Iterator[_Tag]:
    """A parent comes before its children."""
    for output in site.outputs:
        name, (low, high) = f"Estimates.{output.name}", output.span or (0.0, 1.0)
        for tag in (
            name,
            *[f"{name}.Lagged"] * bool(site.lag),
            *[f"{name}.Predicted"] * (output.name in site.specifications),
        ):
            yield _Tag(tag, unit=output.unit, span=(low, high))
            yield _Tag(f"{tag}.Sigma", unit=output.unit, span=(0.0, high - low))
        if output.name in site.specifications:
            yield _Tag(f"{name}.OutOfSpec", span=(0.0, 1.0))
    for field in site.system.model.fields:
        for suffix in ("", ".Sigma"):
            name, unit = f"Estimates.{field.variable.name}{suffix}", field.variable.unit
            yield _Tag(name, unit=unit, span=field.variable.span, length=len(field.weights))
    for sensor in site.system.sensors:
        unit, reach = site.system.model.variables[sensor.measures].unit, 100 * sensor.sigma
        yield _Tag(f"Sensors.{sensor.name}.GrossError", _Type.Boolean)
        yield _Tag(f"Sensors.{sensor.name}.Bias", unit=unit, span=(-reach, reach))
    yield from (_Tag(f"Upsets.{name}", _Type.Boolean) for name in site.upsets)
    for name, count in site.mixtures.items():
        yield from (_Tag(f"Noise.{name}.Weight{number}", span=(0.0, 1.0)) for number in range(count))
    for name in site.config.sources:
        yield _Tag(f"Sources.{name}.Connected", _Type.Boolean, recorded=False)
        yield _Tag(f"Sources.{name}.Endpoint", _Type.String, recorded=False)
    if site.upsets:
        yield _Tag("Status.Upset", _Type.String)
    if site.specifications:
        yield _Tag("Status.Divert", _Type.Boolean)
    yield from (_Tag(f"Status.{name}", _Type.UInt32) for name in ("Heartbeat", "Overruns"))
    yield from (
        _Tag(f"Status.{name}", _Type.String) for name in ("ActiveEstimator", "Configuration", "Profile")
    )
    yield _Tag("Status.SolveTime", unit="ms", span=(0.0, site.config.deadline * 1e3))
    yield _Tag("Status.Health", _Type.Int32)
    yield _Tag("Status.HealthReason", _Type.String, recorded=False)
    yield _Tag("Status.StoreFault", _Type.Boolean, recorded=False)
