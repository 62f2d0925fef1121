"""One subscription. A change only joins a queue here; all further work waits for the client's turn."""

import asyncio
import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from asyncua import ua
from asyncua.common.events import Event
from asyncua.server.address_space import AddressSpace

from gateway.service.pacing import Share
from gateway.service.server import limits
from gateway.service.server.items import Item
from gateway.service.server.messages import EMPTY_LIST, Request, encoded_list, status, wrapped

_SIFT_SECONDS = 0.1
_NOTIFICATION_BYTES = 60_000
_numbers = itertools.count(1)


class PublishRequest(NamedTuple):
    request: Request
    acknowledgements: list[ua.StatusCode]
    expires: float


class Subscription:
    def __init__(
        self, space: AddressSpace, share: Share, next_request: Callable[[], PublishRequest | None]
    ) -> None:
        self._space, self._share, self._next_request = space, share, next_request
        self.number, self.enabled = next(_numbers), True
        self.items: dict[int, Item] = {}
        self.unacknowledged: dict[int, ua.NotificationMessage] = {}
        self.served_at = asyncio.get_running_loop().time()
        self._news: deque[tuple[Item, ua.DataValue | Event]] = deque(maxlen=limits.QUEUED_VALUES)
        self._wake, self._order, self._sequence = asyncio.Event(), itertools.count(), 1
        self._interval, self._keep_alive, self._lifetime, self._most = 1.0, 1, 3, 0
        self._due = self.served_at
        self._owed = True

    def revise(
        self, wanted: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters
    ) -> tuple[float, int, int]:
        """Returns the publishing interval, the lifetime count and the keep-alive count that are granted."""
        shortest, longest = limits.PUBLISHING_MILLISECONDS
        asked = wanted.RequestedPublishingInterval
        milliseconds = min(asked, longest) if asked > shortest else shortest
        self._interval, self._most = milliseconds / 1000, wanted.MaxNotificationsPerPublish
        # A keep-alive brings the next request, which is what shows that an idle session is still there.
        most_quiet = max(1, int(limits.SESSION_SECONDS / 4 / self._interval))
        self._keep_alive = min(wanted.RequestedMaxKeepAliveCount or 10, most_quiet)
        self._lifetime = max(
            wanted.RequestedLifetimeCount, 3 * self._keep_alive, math.ceil(1 / self._interval)
        )
        self._due = min(self._due, asyncio.get_running_loop().time() + self._interval)
        return milliseconds, self._lifetime, self._keep_alive

    def add(self, item: Item) -> tuple[ua.StatusCode, int]:
        async def note_change(_: int, value: ua.DataValue) -> None:
            self._news.append((item, value))

        if not item.takes_events:
            outcome, handle = self._space.add_datachange_callback(
                item.node, ua.AttributeIds(item.attribute), note_change
            )
            if not outcome.is_good():
                return outcome, 0
            item.callback = handle
        self.items[number := next(_numbers)] = item
        self.refresh(item)
        return status("Good"), number

    def refresh(self, item: Item) -> None:
        item.forget()
        if not item.takes_events:
            self._news.append(
                (item, self._space.read_attribute_value(item.node, ua.AttributeIds(item.attribute)))
            )

    def remove(self, number: int) -> ua.StatusCode:
        if (item := self.items.pop(number, None)) is None:
            return status("BadMonitoredItemIdInvalid")
        if item.callback is not None:
            self._space.delete_datachange_callback(item.callback)
        return status("Good")

    def announce(self, event: Event) -> None:
        self._news.extend((item, event) for item in self.items.values() if item.takes_events)

    def offer_request(self) -> None:
        if self._owed:
            self._wake.set()

    async def run(self) -> None:
        """Until the client has left it unserved for its lifetime."""
        loop, quiet, unserved = asyncio.get_running_loop(), 0, 0
        while unserved <= self._lifetime:
            if self._news or self._owed:
                await self._share.turn()
            while self._news:
                item, news = self._news.popleft()
                item.offer(next(self._order), news)
                await self._share.pause()
            if (now := loop.time()) >= self._due:
                self._due, quiet = max(self._due + self._interval, now), quiet + 1
                unserved += self._owed
                self._owed |= quiet >= self._keep_alive or bool(self._ready())
            self._wake.clear()
            if self._owed and (waiting := self._next_request()):
                quiet, unserved, self.served_at = 0, 0, now
                if await self._publish(waiting):
                    continue
            alarm = loop.call_at(min(self._due, now + _SIFT_SECONDS), self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    def _ready(self) -> list[Item]:
        reporting = ua.MonitoringMode.Reporting
        return [i for i in self.items.values() if i.queue and i.mode == reporting] if self.enabled else []

    async def _publish(self, waiting: PublishRequest) -> bool:
        """Oldest first, so that a sample's heartbeat comes last. True if more is left."""
        heads = [(item.queue[0][0], index, item) for index, item in enumerate(self._ready())]
        heapq.heapify(heads)
        changes: list[bytes] = []
        events: list[bytes] = []
        size = 0
        while heads and size < _NOTIFICATION_BYTES and len(changes) + len(events) != (self._most or -1):
            _, index, item = heapq.heappop(heads)
            if item.queue:
                (events if item.takes_events else changes).append(part := item.take())
                size += len(part)
            if item.queue:
                heapq.heappush(heads, (item.queue[0][0], index, item))
            await self._share.pause()

        data = [wrapped("DataChangeNotification", encoded_list(changes) + EMPTY_LIST)] if changes else []
        data += [wrapped("EventNotificationList", encoded_list(events))] if events else []
        message = ua.NotificationMessage(SequenceNumber=ua.Counter(self._sequence), NotificationData=data)
        if data:
            self.unacknowledged[self._sequence] = message
            self._sequence = self._sequence % (2**32 - 1) + 1
            if len(self.unacknowledged) > limits.UNACKNOWLEDGED:
                del self.unacknowledged[next(iter(self.unacknowledged))]
        self._owed = bool(heads)
        kept = [ua.Counter(number) for number in self.unacknowledged]
        waiting.request.answer(
            ua.PublishResult(ua.IntegerId(self.number), kept, self._owed, message, waiting.acknowledgements)
        )
        return self._owed
