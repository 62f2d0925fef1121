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
from collections.abc import AsyncIterator, Sequence
from typing import Any
from urllib.parse import urlsplit

from asyncua import Client, ua

from gateway.cli.demo_view import DemoView, Frame
from gateway.errors import BadInput, reason
from gateway.opcua.nodes import resolve
from gateway.opcua.publisher import NAMESPACE
from gateway.simulator.server import TIME_TAG
from gateway.site.site import Site, load_site, shipped_folder
from gateway.worker.solver import end_with_parent

_SENSOR = "C_B1_out"
_STALL_AT, _END_AT, _GIVE_UP_AT = 92.0, 110.0, 250.0  # simulated seconds; scenarios/demo.toml has the drift
_START_SECONDS = 120.0
_STOP_SECONDS = 10.0


class _Child:
    """One of our own commands, and the log lines that it has written."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.events: dict[str, dict[str, object]] = {}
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
    source = site.config.sources[site.source_name(None)]
    ours = ["Status.Heartbeat", "Status.ActiveEstimator", "Status.SolveTime", f"Estimates.{_SENSOR}"]
    ours += [f"Estimates.{_SENSOR}.Sigma", f"Sensors.{_SENSOR}.GrossError", f"Sensors.{_SENSOR}.Bias"]
    theirs = [f"s={TIME_TAG}", f"s=true.{_SENSOR}", site.config.sensors[_SENSOR].node]
    async with Client(site.config.server.endpoint) as dcs, Client(source.endpoint) as plant:
        published = await _nodes(dcs, NAMESPACE, [f"s={tag}" for tag in ours])
        simulated = await _nodes(plant, source.namespace, theirs)
        seen, stalled = None, False
        while True:
            await asyncio.sleep(site.config.period / speed / 8)
            values = await dcs.uaclient.read_attributes(published, ua.AttributeIds.Value)
            heartbeat, estimator, solve_ms, estimate, sigma, flagged, bias = map(_value, values)
            if heartbeat == seen:
                continue
            seen = heartbeat
            time, truth, reading = map(
                _value, await plant.uaclient.read_attributes(simulated, ua.AttributeIds.Value)
            )
            good = bool(values[3].StatusCode and values[3].StatusCode.is_good())
            if not math.isnan(estimate):
                view.show(
                    Frame(
                        time,
                        truth,
                        reading,
                        estimate,
                        sigma,
                        good,
                        flagged is True,
                        bias,
                        estimator,
                        solve_ms,
                    )
                )
            if time >= _STALL_AT and not stalled:
                stalled = True
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(str(daemon.events["solver ready"]["pid"])), signal.SIGSTOP)
                view.note(time, "The demo freezes the solver process with SIGSTOP.", "magenta")
            if time >= _GIVE_UP_AT or (time >= _END_AT and view.survived_stall):
                return


async def _nodes(client: Client, namespace: str, nodes: list[str]) -> list[ua.NodeId]:
    namespaces = await client.get_namespace_array()
    return [resolve(node, namespace, namespaces) or ua.NodeId() for node in nodes]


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
