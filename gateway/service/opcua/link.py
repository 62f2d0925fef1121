"""What one connection to a source has heard, and whether that can still be believed."""

import asyncio
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from asyncua import Node, ua
from asyncua.common.subscription import DataChangeNotif, Subscription

from gateway.engine.channels import Label
from gateway.service.opcua.source_clock import SourceClock

HEARTBEAT = "the heartbeat"  # which no tag can be named
_UNCHANGED_AFTER = 2.0  # periods; an older first value is one that has not changed since
_GONE = ("BadNodeIdUnknown", "BadNodeIdInvalid")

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
    heartbeat_timeout: float | None = None
    """None if the source has no heartbeat."""


@dataclass
class Link:
    """The handler of a subscription's notifications."""

    receive: Receiver
    timing: Timing
    clock: SourceClock
    names: dict[ua.NodeId, list[str]] = field(default_factory=dict)
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    why_ended: str = "the connection or its subscription ended"
    subscription: Subscription | None = None
    silence_limit: float = 0.0
    _heard: set[str] = field(default_factory=set)
    _valued: set[ua.NodeId] = field(default_factory=set)
    _withheld: dict[str, tuple[float, float]] = field(default_factory=dict)
    _beat: Any = None
    _beat_at: float | None = None

    @property
    def audible(self) -> bool:
        heard = self.subscription and self.subscription.last_publish_at
        return bool(heard and time.monotonic() - heard < self.silence_limit)

    @property
    def beating(self) -> bool:
        """A stopped PLC still serves its last values, so only a change shows that its program runs."""
        limit = self.timing.heartbeat_timeout
        return limit is None or (self._beat_at is not None and time.monotonic() - self._beat_at < limit)

    @property
    def has_beaten(self) -> bool:
        return self.timing.heartbeat_timeout is None or self._beat_at is not None

    @property
    def alive(self) -> bool:
        return not self.ended.is_set() and self.audible and self.beating

    def datachange_notification(self, node: Node, value: Any, data: DataChangeNotif) -> None:
        if self.ended.is_set():
            return
        change, arrived = data.monitored_item.Value, time.monotonic()
        good = change.StatusCode is None or change.StatusCode.is_good()
        if good:
            self._valued.add(node.nodeid)
        elif change.StatusCode and change.StatusCode.name in _GONE and node.nodeid in self._valued:
            self.why_ended = "a node has gone from the server, so all are looked up again"
            self.ended.set()
        number = float(value) if good and isinstance(value, int | float) else math.nan
        number = Label(value) if good and isinstance(value, str) else number
        stamp = change.SourceTimestamp or change.ServerTimestamp
        for name in self.names[node.nodeid]:
            if name == HEARTBEAT:
                self._note_beat(value if good and value == value else None, arrived)
            else:
                self._withheld[name] = (
                    number,
                    self._measured(name, stamp.timestamp(), arrived) if stamp else arrived,
                )
            while self._withheld and self.has_beaten:
                tag, (given, measured) = self._withheld.popitem()
                self.receive(tag, given, measured if tag == name or tag in self.timing.labs else arrived)

    def status_change_notification(self, status: ua.StatusChangeNotification) -> None:
        self.ended.set()

    def _note_beat(self, value: Any, arrived: float) -> None:
        if value is not None:
            if self._beat is not None and value != self._beat:
                self._beat_at = arrived
            self._beat = value

    def _measured(self, name: str, stamped: float, arrived: float) -> float:
        by_the_server = self.clock.by_the_server(stamped, arrived)
        if name in self.timing.labs:
            return by_the_server
        measured = self.clock.measured(stamped, arrived)
        # An analyser's every tag may be late. A PLC's readings must stay in step with its inputs.
        if not self.timing.has_inputs and measured - by_the_server <= self.timing.latest:
            measured = min(measured, by_the_server)
        standing = name not in self._heard and arrived - measured > _UNCHANGED_AFTER * self.timing.period
        self._heard.add(name)
        return arrived if standing else measured
