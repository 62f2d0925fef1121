"""The live service: a monotonic clock drives the cycle, and the other tasks feed it or carry its results."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import structlog

from gateway.cycle.readings import Snapshot
from gateway.daemon.desk import Choices, OperatorDesk
from gateway.daemon.line import Line
from gateway.daemon.memory import Memory
from gateway.daemon.reloading import Reloader, Successor, check_profiles, in_profile
from gateway.daemon.sources import Sources
from gateway.daemon.systemd import ServiceManager
from gateway.monitoring.events import Event, Kind, Watch
from gateway.monitoring.health import Bulletin
from gateway.monitoring.journal import Journal
from gateway.pacing import Turnstile
from gateway.security.keyring import load_keyring
from gateway.server.endpoint import Endpoint
from gateway.site.site import Site
from gateway.store.records import Given, Record
from gateway.web.page import LivePage

_SOLVER_WAIT_SECONDS = 10.0  # at start-up, before the fallback begins alone
_SOURCE_WAIT_SECONDS = 2.0
_VALUE_WAIT_SECONDS = 0.5
_CERTIFICATE_SECONDS = 600.0
_THREAD_SWITCH_SECONDS = 0.0005  # the longest that another thread can keep the cycle waiting

log = structlog.get_logger()


class Daemon:
    """`speed` runs the clock that many times faster, to follow a simulated plant that does the same.
    `overrides` are applied again when the file is reloaded.
    """

    def __init__(self, site: Site, speed: float = 1.0, overrides: Sequence[str] = ()) -> None:
        check_profiles(site)
        keyring, self._speed = load_keyring(site), speed
        self._manager, self._journal, self._watch = ServiceManager(), Journal(), Watch()
        self._turnstile, self._tasks = Turnstile(), asyncio.TaskGroup()
        self._memory = Memory(site, speed)
        self._choices = Choices(site, self._memory.recalled)
        self._line = Line(in_profile(site, self._choices.profile), speed)
        self._sources = Sources(self._tasks, self._receive, speed)
        self._desk = OperatorDesk(self._memory, self._choices, lambda: self._line, self._switch, self._report)
        self._endpoint = Endpoint(keyring, self._turnstile, self._desk, self._report)
        self._page = LivePage(
            self._line.site, self._line.configuration.hash, self._line.period, self._turnstile
        )
        self._reloader = Reloader(
            site,
            overrides,
            speed,
            self._tasks,
            self._choices,
            self._endpoint,
            self._turnstile,
            self._refuse_reload,
        )
        self._latest: dict[str, float] = {}
        self._expiring = keyring.expiring()
        self._settled: datetime | None = None
        """The time of the last sample, unless another is under way."""

    async def run(self, *, reload: bool = False) -> None:
        """Until cancelled. If any part fails, all stop, so that the service manager starts us afresh.

        `reload` says that SIGHUP came while the file was being loaded.
        """
        site, loop = self._line.site, asyncio.get_running_loop()
        sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.reload)
        if reload:
            self._reloader.reload()
        try:
            async with self._tasks as tasks:
                tasks.create_task(self._turnstile.run())
                self._line.start(tasks)
                await self._line.worker.launched.wait()  # it starts up while the server blocks this thread
                await self._endpoint.prepare(self._memory.path)
                await self._endpoint.publisher.publish_start(self._line.configuration)
                if self._memory.resume(self._line):
                    self._desk.take_up(self._memory.recalled)
                # A full collection of the address space would stall a cycle for over 100 ms.
                gc.collect()
                gc.freeze()
                async with self._endpoint.listening(), self._page.listening():
                    self._sources.arrange(self._line.site)
                    await self._await_parts()
                    await self._operate()
        finally:
            loop.remove_signal_handler(signal.SIGHUP)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            self._memory.release()
            log.info("stopped", site=site.config.name)

    async def _await_parts(self) -> None:
        """Give the solver and the sources a moment, so that an ordinary start counts no overrun."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SOLVER_WAIT_SECONDS):
                await self._line.worker.ready.wait()
        for seconds, waiting in (
            (
                _SOURCE_WAIT_SECONDS,
                lambda: any(not (s.connected or s.complaint) for s in self._sources.states.values()),
            ),
            (_VALUE_WAIT_SECONDS, self._line.readings.unusable),
        ):
            for _ in range(40):
                if waiting():
                    await asyncio.sleep(seconds / 40)

    async def _operate(self) -> None:
        await self._memory.begin(self._line, self._choices.stored())
        self._tasks.create_task(self._reloader.run(self._manager))
        self._tasks.create_task(self._watch_certificates())
        self._manager.ready(self._line.period)
        self._desk.open = True
        try:
            await self._keep_time()
        finally:
            self._desk.open = False
            self._manager.stopping()
            if self._settled:
                self._memory.checkpoint(self._line, self._settled, self._desk.taken_in, now=True)
            await asyncio.to_thread(self._memory.end, self._line)

    async def _keep_time(self) -> None:
        loop = asyncio.get_running_loop()
        tick = loop.time()
        while True:
            line, held = self._line, None
            line.readings.out_of_service = self._choices.out_of_service
            if (missed := int((loop.time() - tick) / line.period)) > 0:
                tick += missed * line.period
                held = line.readings.snapshot((tick - line.period) * self._speed)
                line.cycle.skip(missed, held)
            await self._sample(line, tick, max(missed, 0), held)
            if successor := self._reloader.take_successor():
                self._hand_over(successor, tick)
            tick += self._line.period
            self._turnstile.reserve(tick, self._line.period)
            await asyncio.sleep(max(0.0, tick - loop.time()))

    async def _sample(self, line: Line, tick: float, skipped: int, held: Snapshot | None) -> None:
        loop, memory, self._settled = asyncio.get_running_loop(), self._memory, None
        sampled = datetime.now(UTC) - timedelta(seconds=loop.time() - tick)
        sources, waypoint = self._sources.states, memory.wants_waypoint
        snapshot = line.readings.snapshot(tick * self._speed, source_lost=self._sources.lost)
        snapshot = self._desk.amend(snapshot, sampled, self._speed)
        result, answered, fell_back, primary = await line.sample(
            snapshot, tick, self._turnstile, save=waypoint
        )

        unusable = line.readings.unusable()
        bulletin = Bulletin(
            sampled, snapshot, result, sources, unusable, fell_back, skipped, memory.fault, self._expiring
        )
        for event in self._watch.events(bulletin):
            self._report(event)
        await self._endpoint.publisher.publish(bulletin, line.configuration)
        self._sources.write_back(result)
        self._manager.feed_watchdog()

        self._page.show(bulletin, margin=tick + line.deadline - loop.time(), clients=self._endpoint.clients)
        self._journal.record(bulletin, tick)
        given, self._settled = Given(snapshot, answered, skipped, held), sampled
        memory.record(Record(sampled, line.configuration, given, result, bulletin.health))
        memory.checkpoint(line, sampled, self._desk.taken_in)
        if waypoint:
            memory.waypoint(line, primary)

    def _hand_over(self, successor: Successor, tick: float) -> None:
        previous, line = self._line, successor.line
        if line.configuration.hash == previous.configuration.hash:
            line.stop()
            message = "the configuration is unchanged"
        else:
            carried = line.take_over(previous, self._latest, tick * self._speed)
            previous.stop()
            self._line, self._settled = line, None
            self._sources.arrange(line.site)
            self._page.arrange(line.site, line.configuration.hash, line.period)
            self._memory.change(successor.who, line, self._choices.stored())
            message = "a new configuration is in force" + (
                "" if carried else ", and the estimate starts afresh"
            )
        self._expiring = successor.expiring
        self._manager.ready(self._line.period)
        log.info(
            "reloaded",
            outcome=message,
            configuration=line.configuration.hash,
            profile=line.configuration.profile,
        )
        self._report(Event(datetime.now(UTC), Kind.CHANGE, "configuration", message))

    def _refuse_reload(self, who: str, why: str, for_profile: bool) -> None:
        log.error("reload refused; the old configuration stays", reason=why)
        if for_profile:
            self._choices.profile = self._line.configuration.profile
        self._memory.note(who, "reload refused", None, why, self._line.configuration, self._choices.stored())
        self._manager.ready(self._line.period)
        self._report(Event(datetime.now(UTC), Kind.REFUSAL, "configuration", f"reload refused: {why}"))

    async def _watch_certificates(self) -> None:
        while True:
            await asyncio.sleep(_CERTIFICATE_SECONDS)
            self._expiring = await asyncio.to_thread(self._endpoint.keyring.expiring)

    def _switch(self, who: str) -> None:
        self._reloader.switch_profile(who)

    def _report(self, event: Event) -> None:
        self._endpoint.announce(event)
        self._page.note(event)

    def _receive(self, name: str, value: float, measured: float) -> None:
        self._latest[name] = value
        self._line.readings.update(name, value, measured * self._speed)
