"""`demo`: the simulated plant and the daemon as real processes, watched through OPC UA."""

import asyncio
import contextlib
import functools
import json
import logging
import math
import os
import signal
import socket
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from typing import Any
from urllib.parse import urlsplit

from asyncua import Client, Node, ua

from gateway.errors import BadInput, reason
from gateway.service.opcua.nodes import resolve
from gateway.service.server.publisher import NAMESPACE
from gateway.service.worker.child import end_with_parent
from gateway.site.site import Site, load_site, shipped_folder
from gateway.tools.cli.demo_view import DemoView, Frame
from gateway.tools.simulator.server import TIME_TAG

_SENSOR = "C_B1_out"
_STALL_AT, _END_AT, _GIVE_UP_AT = 92.0, 110.0, 250.0  # simulated seconds; scenarios/demo.toml has the drift
_START_SECONDS = 120.0
_STOP_SECONDS = 10.0


class _Child:
    """One of our own commands, and the log lines that it has written."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.events: dict[str, dict[str, Any]] = {}
        self._other_lines: list[str] = []

    async def read_log(self) -> None:
        assert self.process.stderr is not None
        async for line in self.process.stderr:
            try:
                record = json.loads(line)
                self.events[record["event"]] = record
            except (ValueError, KeyError, TypeError):
                self._other_lines.append(line.decode(errors="replace").rstrip())

    async def wait_for(self, event: str) -> None:
        async with asyncio.timeout(_START_SECONDS):
            while event not in self.events:
                ended = self.process.returncode is not None
                await asyncio.sleep(0.05)
                if ended:
                    raise BadInput("The demo could not start:", *self._other_lines)


async def run_demo(overrides: Sequence[str], speed: float) -> bool:
    """Whether the drift was flagged and the stall survived."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # its remarks would tear the screen
    path = shipped_folder() / "feeder_blender.toml"
    overrides = [*_spare_ports(load_site(path, overrides)), *overrides]
    site = load_site(path, overrides)
    common = [str(path), f"--speed={speed}", *(f"--set={override}" for override in overrides)]
    with DemoView(site, speed) as view:
        try:
            async with _child("run", *common) as daemon:
                await daemon.wait_for("listening")
                await daemon.wait_for("solver ready")
                async with _child("simulate", *common, "--scenario=demo") as plant:
                    await plant.wait_for("simulated plant listening")
                    await _watch(site, speed, daemon, view)
        except (OSError, ua.UaError) as error:
            print(f"The demo lost its plant or its daemon: {reason(error)}", file=sys.stderr)
    return view.conclude()


async def _watch(site: Site, speed: float, daemon: _Child, view: DemoView) -> None:
    async with contextlib.aclosing(_frames(site, speed)) as frames:
        async for frame in frames:
            view.show(frame)
            if frame.time >= _STALL_AT and not view.stalled:
                view.stalled = True
                with contextlib.suppress(ProcessLookupError):
                    os.kill(daemon.events["solver ready"]["pid"], signal.SIGSTOP)
                view.note(frame.time, "The demo freezes the solver process with SIGSTOP.", "magenta")
            if frame.time >= _END_AT and view.survived_stall:
                return


async def _frames(site: Site, speed: float) -> AsyncGenerator[Frame, None]:
    """Each sample that has an estimate, as a DCS would read it, beside the plant's truth."""
    source = site.config.sources[site.source_name(None)]
    ours = [f"Status.{tag}" for tag in ("Heartbeat", "Overruns", "ActiveEstimator", "SolveTime")]
    ours += [f"Sensors.{_SENSOR}.GrossError", f"Sensors.{_SENSOR}.Bias"]
    ours += [f"Estimates.{_SENSOR}.Sigma", f"Estimates.{_SENSOR}"]
    theirs = [f"s={TIME_TAG}", f"s=true.{_SENSOR}", site.config.sensors[_SENSOR].node]
    async with Client(site.config.server.endpoint) as dcs, Client(source.endpoint) as plant:
        published = await _nodes(dcs, NAMESPACE, [f"s={tag}" for tag in ours])
        simulated = await _nodes(plant, source.namespace, theirs)
        last_heartbeat, last_overruns, time = None, math.inf, 0.0
        while time < _GIVE_UP_AT:
            await asyncio.sleep(site.config.period / speed / 8)
            values = await dcs.read_attributes(published)
            heartbeat, overruns, kind, solve_ms, flagged, bias, sigma, estimate = map(_value, values)
            time, truth, reading = map(_value, await plant.read_attributes(simulated))
            if heartbeat != last_heartbeat and not math.isnan(estimate):
                good = bool(values[-1].StatusCode and values[-1].StatusCode.is_good())
                fell_back = overruns > last_overruns
                yield Frame(
                    time, truth, reading, estimate, sigma, good, flagged, bias, kind, fell_back, solve_ms
                )
            last_heartbeat, last_overruns = heartbeat, overruns


async def _nodes(client: Client, namespace: str, nodes: list[str]) -> list[Node]:
    namespaces = await client.get_namespace_array()
    return [client.get_node(resolve(node, namespace, namespaces) or ua.NodeId()) for node in nodes]


def _value(data: ua.DataValue) -> Any:
    return math.nan if data.Value is None or data.Value.Value is None else data.Value.Value


@contextlib.asynccontextmanager
async def _child(*arguments: str) -> AsyncIterator[_Child]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "gateway", *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,
        preexec_fn=functools.partial(end_with_parent, signal.SIGTERM),
    )
    child = _Child(process)
    reading = asyncio.create_task(child.read_log())
    try:
        yield child
    finally:
        for ending in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                process.send_signal(ending)
                await asyncio.wait_for(process.wait(), _STOP_SECONDS)
        await reading


def _spare_ports(site: Site) -> list[str]:
    """Overrides that move the demo off any port that is taken."""
    endpoints = {"server": site.config.server.endpoint}
    endpoints |= {f"sources.{name}": source.endpoint for name, source in site.config.sources.items()}
    overrides = []
    with contextlib.ExitStack() as held:
        for key, endpoint in endpoints.items():
            try:
                held.enter_context(socket.create_server(("127.0.0.1", urlsplit(endpoint).port or 0)))
            except OSError:
                port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                overrides.append(f"{key}.endpoint=opc.tcp://127.0.0.1:{port}")
    return overrides
