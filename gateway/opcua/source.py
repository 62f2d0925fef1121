"""One OPC UA server that tags are read from, connected again whenever it is lost."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import structlog
from asyncua import Client, Node, ua
from asyncua.common.subscription import DataChangeNotif, Subscription

from gateway.errors import reason
from gateway.opcua.nodes import resolve
from gateway.opcua.source_clock import SourceClock
from gateway.opcua.write_back import WriteBack
from gateway.site.service_schema import SourceTable

_RECONNECT_SECONDS = 0.5
_RETRY_TAGS_SECONDS = 1.0
_CLOSE_SECONDS = 1.0
_SESSION_MILLISECONDS = 30_000  # a PLC has few sessions, and an abandoned one counts until it expires
_QUEUED_CHANGES = 10
_UNCHANGED_AFTER = 2.0  # periods; an older first value is one that has not changed since
_CLOCK_SECONDS = 10.0

Receiver = Callable[[str, float, float], None]
"""Takes a tag's name, its value (NaN if unusable), and when it was measured on the monotonic clock."""


@dataclass(frozen=True)
class Timing:
    """All in seconds of our own clock."""

    period: float
    latest: float
    """How late a reading may be."""
    labs: Collection[str]
    has_inputs: bool


@dataclass
class _Link:
    """The subscription of one connection, and the handler of its notifications."""

    receive: Receiver
    timing: Timing
    clock: SourceClock
    names: dict[ua.NodeId, list[str]]
    ended: asyncio.Event
    subscription: Subscription | None = None
    silence_limit: float = 0.0
    heard: set[str] = field(default_factory=set)

    @property
    def alive(self) -> bool:
        heard = self.subscription and self.subscription.last_publish_at
        return not self.ended.is_set() and bool(heard and time.monotonic() - heard < self.silence_limit)

    def datachange_notification(self, node: Node, value: Any, data: DataChangeNotif) -> None:
        if self.ended.is_set():
            return
        change, arrived = data.monitored_item.Value, time.monotonic()
        good = change.StatusCode is None or change.StatusCode.is_good()
        number = float(value) if good and isinstance(value, int | float) else math.nan
        stamp = change.SourceTimestamp or change.ServerTimestamp
        for name in self.names[node.nodeid]:
            self.receive(name, number, self._measured(name, stamp.timestamp(), arrived) if stamp else arrived)

    def _measured(self, name: str, stamped: float, arrived: float) -> float:
        by_the_server = self.clock.by_the_server(stamped, arrived)
        if name in self.timing.labs:
            return by_the_server
        measured = self.clock.measured(stamped, arrived)
        # An analyser's every tag may be late. A PLC's readings must stay in step with its inputs.
        if not self.timing.has_inputs and measured - by_the_server <= self.timing.latest:
            measured = min(measured, by_the_server)
        standing = name not in self.heard and arrived - measured > _UNCHANGED_AFTER * self.timing.period
        self.heard.add(name)
        return arrived if standing else measured

    def status_change_notification(self, status: ua.StatusChangeNotification) -> None:
        self.ended.set()


class Source:
    """Each connection gets a new client and resolves every node again: asyncua's own reconnection can
    deliver another node's value after the namespaces have moved.
    """

    def __init__(
        self,
        name: str,
        table: SourceTable,
        nodes: Mapping[str, str],
        timing: Timing,
        receive: Receiver,
        write_back: WriteBack | None,
    ) -> None:
        self._table, self._nodes, self._receive, self._write_back = table, nodes, receive, write_back
        self._interval = min(max(timing.period / 5, 0.005), 0.1, table.timeout / 4)
        self._log = structlog.get_logger().bind(source=name, endpoint=table.endpoint)
        self._timing = timing
        self._link: _Link | None = None
        self._complaint: str | None = None

    @property
    def lost(self) -> bool:
        """A source that is only written to, or only has lab results, cannot affect the estimate."""
        return len(self._nodes) > len(self._timing.labs) and not (self._link and self._link.alive)

    async def run(self) -> None:
        """Until cancelled."""
        memory = max(self._table.timeout, 3 * self._timing.period)
        while True:
            client = Client(self._table.endpoint, self._table.timeout, watchdog_intervall=self._table.timeout)
            client.name = client.description = "opcua-softsensor"
            client.session_timeout = max(_SESSION_MILLISECONDS, int(3000 * self._table.timeout))
            link = _Link(self._receive, self._timing, SourceClock(memory), {}, asyncio.Event())
            try:
                await client.connect()
                await self._serve(client, link)
            except Exception as error:  # whatever a server does, the remedy is a new connection
                if reason(error) != self._complaint:
                    self._complaint = reason(error)
                    self._log.warning("source unavailable; trying again", reason=self._complaint)
            finally:
                self._abandon(link)
                await _close(client)
            await asyncio.sleep(_RECONNECT_SECONDS)

    def _abandon(self, link: _Link) -> None:
        link.ended.set()
        for name in self._nodes:
            self._receive(name, math.nan, time.monotonic())

    async def _serve(self, client: Client, link: _Link) -> None:
        await self._read_clock(client, link)
        await self._subscribe(client, link)
        missing = await self._monitor(client, link, dict.fromkeys(self._nodes, ""))
        self._link, self._complaint = link, None
        self._log.info("source connected")
        writing = asyncio.create_task(self._write_back.run(client)) if self._write_back else None
        try:
            connected = retried = clocked = time.monotonic()
            while not link.ended.is_set():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._table.timeout / 10):
                        await link.ended.wait()
                now = time.monotonic()
                if not link.alive and not link.ended.is_set() and now - connected > link.silence_limit:
                    raise TimeoutError(f"silent for {link.silence_limit:g} s")
                if writing and writing.done():
                    writing.result()
                if missing and now - retried > _RETRY_TAGS_SECONDS:
                    missing, retried = await self._monitor(client, link, missing), now
                if now - clocked > _CLOCK_SECONDS:
                    clocked = now
                    await self._read_clock(client, link)
            raise ConnectionError("the connection or its subscription ended")
        finally:
            if writing:
                self._abandon(link)  # now, as the last write may wait on a dead link
                writing.cancel()
                await asyncio.gather(writing, return_exceptions=True)

    async def _read_clock(self, client: Client, link: _Link) -> None:
        """Some servers move this tag only once a second, which makes a late reading seem less so."""
        if self._timing.labs or not self._timing.has_inputs:
            stamp = (
                await client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime).read_value()
            ).timestamp()
            link.clock.note_server_time(stamp, time.monotonic())

    async def _subscribe(self, client: Client, link: _Link) -> None:
        """An unchanged value sends nothing, so only a short keep-alive tells quiet from dead."""

        def timing(interval: float) -> dict[str, Any]:
            return {
                "RequestedPublishingInterval": interval,
                "RequestedMaxKeepAliveCount": max(1, int(self._table.timeout * 1000 / 4 / interval)),
                "RequestedLifetimeCount": max(100, int(client.session_timeout / interval)),
            }

        wanted = ua.CreateSubscriptionParameters(PublishingEnabled=True, **timing(self._interval * 1000))
        link.subscription = subscription = Subscription(client.uaclient.session, wanted, link)
        granted: ua.CreateSubscriptionResult | ua.ModifySubscriptionResult = await subscription.init()
        if granted.RevisedPublishingInterval > 1.5 * wanted.RequestedPublishingInterval:
            change = timing(granted.RevisedPublishingInterval)
            granted = await subscription.update(
                ua.ModifySubscriptionParameters(SubscriptionId=subscription.subscription_id or 0, **change)
            )
        keep_alive = granted.RevisedPublishingInterval * granted.RevisedMaxKeepAliveCount / 1000
        link.silence_limit = max(self._table.timeout, 2 * keep_alive)

    async def _monitor(self, client: Client, link: _Link, wanted: Mapping[str, str]) -> dict[str, str]:
        """Subscribe to the tags. Takes and returns why each is missing, so that a reason is logged once."""
        assert link.subscription is not None
        namespaces, missing = await client.get_namespace_array(), {}
        fresh: dict[ua.NodeId, list[str]] = {}
        for name in wanted:
            if node_id := resolve(self._nodes[name], self._table.namespace, namespaces):
                fresh.setdefault(node_id, []).append(name)
            else:
                missing[name] = f"the server has no namespace {self._table.namespace}, only {namespaces}"
        for node_id, names in fresh.items():
            link.names[node_id] = list(dict.fromkeys([*link.names.get(node_id, []), *names]))
        if fresh:
            outcomes = await link.subscription.subscribe_data_change(
                [client.get_node(node_id) for node_id in fresh],
                queuesize=_QUEUED_CHANGES,
                sampling_interval=ua.Double(self._interval * 1000),
            )
            for names, outcome in zip(fresh.values(), outcomes, strict=True):
                if isinstance(outcome, ua.StatusCode):
                    missing |= dict.fromkeys(names, outcome.name)
        for name, why in missing.items():
            if why != wanted[name]:
                self._log.warning("tag refused; check its node", tag=name, node=self._nodes[name], reason=why)
        return missing


async def _close(client: Client) -> None:
    try:
        # asyncua swallows a cancellation while it closes, so the limit must not rely on one.
        closing = asyncio.create_task(client.disconnect())
        await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
    finally:
        client.disconnect_socket()
        closing.cancel()
