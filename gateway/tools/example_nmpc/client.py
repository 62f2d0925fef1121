"""The controller as an OPC UA client: estimates from the daemon's tags, moves to the simulator's."""

import asyncio
from collections.abc import Mapping, Sequence

import numpy as np
import structlog
from asyncua import Client, Node, ua

from estimators.models.expressions import suggestion
from gateway.errors import BadInput, reason
from gateway.service.server.publisher import NAMESPACE
from gateway.site.site import Site
from gateway.site.values import is_loopback
from gateway.tools.example_nmpc.controller import Controller
from gateway.tools.simulator.server import SET_POINT_PREFIX

_LOOKS_PER_PERIOD = 10
_RETRY_SECONDS = 0.5
_TIMEOUT_SECONDS = 10.0

log = structlog.get_logger()


class ControllerClient:
    def __init__(
        self,
        site: Site,
        targets: Mapping[str, float],
        moved: Sequence[str],
        speed: float,
        weights: Mapping[str, float],
    ) -> None:
        faults = _faults(site, targets, moved)
        faults += [
            f"--weight {name}: give a number above 0, for a variable that has a --target"
            for name, weight in weights.items()
            if name not in targets or weight <= 0
        ]
        if faults:
            raise BadInput(*faults)
        self._site, self._targets, self._pause = site, targets, site.config.period / speed / _LOOKS_PER_PERIOD
        self._plant = site.config.sources[site.source_name(None)]
        self._controller = Controller(site.system, list(targets), moved, weights)

    async def run(self) -> None:
        """Until cancelled."""
        complaint = None
        while True:
            endpoints = (self._site.config.server.endpoint, self._plant.endpoint)
            daemon, plant = (Client(e, _TIMEOUT_SECONDS, _TIMEOUT_SECONDS) for e in endpoints)
            try:
                async with daemon, plant:
                    await self._control(daemon, plant)
            except (OSError, ValueError, ua.UaError) as error:
                if reason(error) != complaint:
                    complaint = reason(error)
                    log.warning("waiting for the daemon and the simulated plant", reason=complaint)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _control(self, daemon: Client, plant: Client) -> None:
        system = self._site.system
        tags = ["Status.Heartbeat", *(f"Estimates.{state.name}" for state in system.states)]
        heartbeat, *states = await _nodes(daemon, NAMESPACE, tags)
        names = [variable.name for variable in system.model.inputs]
        set_points = await _nodes(plant, self._plant.namespace, [SET_POINT_PREFIX + name for name in names])
        await set_points[0].read_value()  # only the simulator has these
        log.info("controlling", targets=dict(self._targets))
        handled = None
        while True:
            await asyncio.sleep(self._pause)
            beat, *estimates = await daemon.read_attributes([heartbeat, *states])
            # An Uncertain estimate is still the best there is; a Bad one has no value, so the inputs hold.
            values = [estimate.Value and estimate.Value.Value for estimate in estimates]
            if beat.Value == handled or None in values:
                continue
            handled, inputs = beat.Value, np.array(await plant.read_values(set_points), dtype=float)
            for name, value in self._controller.move(np.array(values), inputs, self._targets).items():
                await set_points[names.index(name)].write_value(value, ua.VariantType.Double)


async def _nodes(client: Client, namespace: str, tags: Sequence[str]) -> list[Node]:
    index = await client.get_namespace_index(namespace)
    return [client.get_node(ua.NodeId(ua.String(tag), ua.Int16(index))) for tag in tags]


def _faults(site: Site, targets: Mapping[str, float], moved: Sequence[str]) -> list[str]:
    variables, published = site.system.model.variables, {output.name for output in site.outputs}
    movable = [variable.name for variable in site.system.model.inputs if not variable.boolean]
    faults = [
        f"{option} {name}: {site.path} has no such {what}; {suggestion(name, known)}"
        for option, what, names, known in (
            ("--target", "variable", targets, variables),
            ("--move", "input", moved, movable),
        )
        for name in names
        if name not in known
    ]
    if missing := [state.name for state in site.system.states if state.name not in published]:
        faults.append(f"{site.path}: outputs: the controller needs every state; add {', '.join(missing)}")
    source = site.source_name(None)
    if not is_loopback(site.config.sources[source].endpoint):
        faults.append(f"{site.path}: sources.{source}.endpoint: only the simulator is driven; use 127.0.0.1")
    return faults
