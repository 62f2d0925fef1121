"""The live service: a monotonic clock drives the cycle, and the other tasks feed it or carry its results."""

import asyncio
import contextlib
import gc
from datetime import UTC, datetime, timedelta

import structlog

from gateway.cycle.cycle import Cycle
from gateway.cycle.readings import Readings
from gateway.daemon.journal import Journal
from gateway.daemon.systemd import ServiceManager
from gateway.opcua.listener import listening, new_server
from gateway.opcua.publisher import Publisher
from gateway.opcua.source import Source, Timing
from gateway.opcua.write_back import WriteBack
from gateway.site.site import Site
from gateway.worker.supervisor import SolverWorker

_PUBLISHING_SHARE = 0.25  # of the deadline is kept back from the solver
_LONGEST_PUBLISHING_SECONDS = 0.1
_HUNG_AFTER_PERIODS = 3
_HUNG_AFTER_SECONDS = 2.0
_SOLVER_WAIT_SECONDS = 10.0  # at start-up, before the fallback begins alone
_SOURCE_WAIT_SECONDS = 0.5

log = structlog.get_logger()


class Daemon:
    """`speed` runs the clock that many times faster, to follow a simulated plant that does the same."""

    def __init__(self, site: Site, speed: float = 1.0) -> None:
        self._site, self._speed = site, speed
        self._period, deadline = site.config.period / speed, site.config.deadline / speed
        self._solver_time = deadline - min(_PUBLISHING_SHARE * deadline, _LONGEST_PUBLISHING_SECONDS)
        self._manager, self._journal = ServiceManager(), Journal()
        self._readings, self._cycle = Readings(site, subscribed=True), Cycle(site)
        hung_after = max(_HUNG_AFTER_SECONDS, min(_HUNG_AFTER_PERIODS * self._period, 10 * deadline))
        self._worker = SolverWorker(site.primary(), hung_after)
        self._write_back = WriteBack(site) if site.write_nodes else None
        self._sources = [source for name in site.config.sources if (source := self._source(name))]

    async def run(self) -> None:
        """Until cancelled. If any part fails, all stop, so that the service manager starts us afresh."""
        config = self._site.config
        if config.web.listen:
            log.warning("web.listen has no effect: this version serves no page")
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._worker.supervise())
                await self._worker.launched.wait()  # it starts up while the server blocks this thread
                server = await new_server(config.server.endpoint, config.name)
                publisher = Publisher(server, self._site)
                await publisher.create_tags()
                # A full collection of the address space would stall a cycle for over 100 ms.
                gc.collect()
                gc.freeze()
                async with listening(server, f"{self._site.path}: server.endpoint"):
                    log.info("listening", site=config.name, endpoint=config.server.endpoint)
                    for source in self._sources:
                        tasks.create_task(source.run())
                    await self._await_parts()
                    self._manager.ready(self._period)
                    try:
                        await self._keep_time(publisher)
                    finally:
                        self._manager.stopping()
        finally:
            log.info("stopped", site=config.name)

    async def _await_parts(self) -> None:
        """Give the solver and the sources a moment, so that an ordinary start counts no overrun."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SOLVER_WAIT_SECONDS):
                await self._worker.ready.wait()
        for _ in range(10):
            if self._readings.unusable():
                await asyncio.sleep(_SOURCE_WAIT_SECONDS / 10)

    async def _keep_time(self, publisher: Publisher) -> None:
        loop = asyncio.get_running_loop()
        tick = loop.time()
        while True:
            if (missed := int((loop.time() - tick) / self._period)) > 0:
                tick += missed * self._period
                self._cycle.skip(missed, self._readings.snapshot((tick - self._period) * self._speed))
                self._journal.skipped(missed, tick)
            await self._sample(publisher, tick)
            tick += self._period
            await asyncio.sleep(max(0.0, tick - loop.time()))

    async def _sample(self, publisher: Publisher, tick: float) -> None:
        sampled = datetime.now(UTC) - timedelta(seconds=asyncio.get_running_loop().time() - tick)
        lost = any(source.lost for source in self._sources)
        request = self._cycle.begin(self._readings.snapshot(tick * self._speed, source_lost=lost))
        reply = None
        if request is not None:
            pending = self._worker.submit(request)
            self._cycle.run_fallback()
            reply = await self._worker.collect(pending, tick + self._solver_time)
        result = self._cycle.finish(reply)

        await publisher.publish(result, sampled)
        if self._write_back:
            self._write_back.offer(result)
        self._manager.feed_watchdog()
        self._journal.record(result, self._readings.unusable(), tick)

    def _source(self, name: str) -> Source | None:
        site = self._site
        nodes = {
            tag: table.node for tag, table in site.tags.items() if site.source_name(table.source) == name
        }
        write_back = self._write_back if self._write_back and self._write_back.source == name else None
        if not nodes and not write_back:
            return None
        has_inputs = bool(nodes.keys() & site.config.inputs.keys())
        timing = Timing(
            self._period, site.reach * self._period, nodes.keys() & site.config.labs.keys(), has_inputs
        )
        return Source(name, site.config.sources[name], nodes, timing, self._receive, write_back)

    def _receive(self, name: str, value: float, measured: float) -> None:
        self._readings.update(name, value, measured * self._speed)
