"""Our own server's tags."""

import math
from datetime import datetime
from typing import Any

from asyncua import Node, Server, ua

from gateway.cycle.quality import Status
from gateway.cycle.result import NO_ESTIMATOR, Result
from gateway.opcua.listener import data_value
from gateway.site.site import Site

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
_DOUBLE, _COUNTER = ua.VariantType.Double, ua.VariantType.UInt32


class Publisher:
    def __init__(self, server: Server, site: Site) -> None:
        self._server, self._site = server, site
        self._index = 0
        self._tags: dict[str, tuple[ua.NodeId, ua.VariantType]] = {}

    async def create_tags(self) -> None:
        site = self._site
        self._index = await self._server.register_namespace(NAMESPACE)
        root = await self._folder(self._server.nodes.objects, "Site", site.config.name)

        estimates = await self._folder(root, "Estimates", "Estimates")
        for output in site.outputs:
            low, high = output.span or (0.0, 1.0)
            node = await self._analog(estimates, f"Estimates.{output.name}", output.unit, low, high)
            await self._analog(node, f"Estimates.{output.name}.Sigma", output.unit, 0.0, high - low)
            if output.name in site.specifications:
                tag = f"Estimates.{output.name}"
                predicted = await self._analog(node, f"{tag}.Predicted", output.unit, low, high)
                await self._analog(predicted, f"{tag}.Predicted.Sigma", output.unit, 0.0, high - low)
                await self._analog(node, f"{tag}.OutOfSpec", "", 0.0, 1.0)

        sensors = await self._folder(root, "Sensors", "Sensors")
        for sensor in site.system.sensors:
            folder = await self._folder(sensors, f"Sensors.{sensor.name}", sensor.name)
            await self._tag(folder, f"Sensors.{sensor.name}.GrossError", ua.VariantType.Boolean)
            unit, reach = site.system.model.variables[sensor.measures].unit, 100 * sensor.sigma
            await self._analog(folder, f"Sensors.{sensor.name}.Bias", unit, -reach, reach)

        if site.upsets:
            upsets = await self._folder(root, "Upsets", "Upsets")
            for name in site.upsets:
                await self._tag(upsets, f"Upsets.{name}", ua.VariantType.Boolean)

        status = await self._folder(root, "Status", "Status")
        if site.upsets:
            await self._tag(status, "Status.Upset", ua.VariantType.String)
        if site.specifications:
            await self._tag(status, "Status.Divert", ua.VariantType.Boolean)
        await self._tag(status, "Status.Heartbeat", _COUNTER)
        await self._tag(status, "Status.Overruns", _COUNTER)
        await self._tag(status, "Status.ActiveEstimator", ua.VariantType.String)
        await self._analog(status, "Status.SolveTime", "ms", 0.0, site.config.deadline * 1e3)
        await self._publish_status(Result(0, {}, {}, NO_ESTIMATOR, 0.0, 0), None)

    async def publish(self, result: Result, sampled: datetime) -> None:
        for name, output in result.outputs.items():
            await self._write(f"Estimates.{name}", output.value, sampled, output.status)
            await self._write(f"Estimates.{name}.Sigma", output.sigma, sampled, output.status)
        for name, sensor in result.sensors.items():
            await self._write(f"Sensors.{name}.GrossError", sensor.gross_error, sampled, sensor.status)
            await self._write(f"Sensors.{name}.Bias", sensor.bias, sampled, sensor.status)
        await self._publish_diagnosis(result, sampled)
        await self._publish_status(result, sampled)

    async def _publish_diagnosis(self, result: Result, sampled: datetime) -> None:
        for name, forecast in result.forecasts.items():
            status = result.outputs[name].status
            if math.isnan(forecast.predicted) and status.quality != "bad":
                status = Status.UNDEFINED
            for suffix, value in zip(("Predicted", "Predicted.Sigma", "OutOfSpec"), forecast, strict=True):
                await self._write(f"Estimates.{name}.{suffix}", value, sampled, status)
        if result.divert is not None:
            await self._write("Status.Divert", result.divert, sampled)  # Good, as it is on when in doubt
        status = Status.HELD if result.estimator == NO_ESTIMATOR else Status.GOOD
        for name, upset in result.upsets.items():
            await self._write(f"Upsets.{name}", upset, sampled, status)
        if result.upsets:
            await self._write("Status.Upset", result.upset_names, sampled, status)

    async def _publish_status(self, result: Result, sampled: datetime | None) -> None:
        await self._write("Status.ActiveEstimator", result.estimator, sampled)
        await self._write("Status.SolveTime", result.solve_ms, sampled)
        await self._write("Status.Overruns", result.overruns % 2**32, sampled)
        # Last, so that a client which sees it change finds the whole sample in place.
        await self._write("Status.Heartbeat", result.heartbeat % 2**32, sampled)

    async def _write(
        self, tag: str, value: Any, sampled: datetime | None, status: Status = Status.GOOD
    ) -> None:
        node_id, kind = self._tags[tag]
        await self._server.write_attribute_value(node_id, data_value(value, kind, status.value, sampled))

    async def _folder(self, parent: Node, identifier: str, name: str) -> Node:
        return await parent.add_folder(self._id(identifier), ua.QualifiedName(name, self._index))

    async def _tag(self, parent: Node, tag: str, kind: ua.VariantType) -> Node:
        name = ua.QualifiedName(tag.rpartition(".")[2], self._index)
        node = await parent.add_variable(self._id(tag), name, ua.get_default_value(kind), kind)
        self._tags[tag] = (node.nodeid, kind)
        await self._write(tag, None, None, Status.WAITING)
        return node

    async def _analog(self, parent: Node, tag: str, unit: str, low: float, high: float) -> Node:
        node = await self._tag(parent, tag, _DOUBLE)
        definition = ua.ObjectIds.HasTypeDefinition
        await node.delete_reference(ua.ObjectIds.BaseDataVariableType, definition, bidirectional=False)
        await node.add_reference(ua.ObjectIds.AnalogItemType, definition, bidirectional=False)
        code = _UNIT_CODES.get(unit)
        unit_id = int.from_bytes(code.encode(), "big") if code else -1
        label = ua.LocalizedText(unit or "1")
        properties = {
            "EURange": (ua.Range(low, high), ua.ObjectIds.Range),
            "EngineeringUnits": (
                ua.EUInformation(_UNIT_SYSTEM, unit_id, label, label),
                ua.ObjectIds.EUInformation,
            ),
        }
        for name, (value, data_type) in properties.items():
            await node.add_property(
                self._id(f"{tag}.{name}"), ua.QualifiedName(name, 0), value, datatype=data_type
            )
        return node

    def _id(self, identifier: str) -> ua.NodeId:
        return ua.NodeId(ua.String(identifier), ua.Int16(self._index))
