"""One client's subscriptions, and the services that manage them. No other client can reach them."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from gateway.service.pacing import Share
from gateway.service.server import limits
from gateway.service.server.items import Item
from gateway.service.server.messages import Request, fault, status
from gateway.service.server.subscription import PublishRequest, Subscription

_UNSTATED_QUEUE = 100
Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Subscriptions:
    """`allowance` gives the most subscriptions and the most items."""

    def __init__(
        self, space: AddressSpace, share: Share, spawn: Spawn, allowance: Callable[[], tuple[int, int]]
    ) -> None:
        self._space, self._share, self._spawn, self._allowance = space, share, spawn, allowance
        self.open: dict[int, Subscription] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._requests: deque[PublishRequest] = deque()
        self.services = {
            "CreateSubscription": self._create,
            "ModifySubscription": self._modify,
            "SetPublishingMode": self._set_publishing,
            "DeleteSubscriptions": self._delete,
            "TransferSubscriptions": self._transfer,
            "Publish": self._publish,
            "Republish": self._republish,
            "CreateMonitoredItems": self._create_items,
            "ModifyMonitoredItems": self._modify_items,
            "SetMonitoringMode": self._set_monitoring,
            "DeleteMonitoredItems": self._delete_items,
        }

    def close(self) -> None:
        for number in list(self.open):
            self._drop(number)

    async def _create(self, request: Request) -> None:
        wanted = request.read(ua.CreateSubscriptionParameters)
        if len(self.open) >= self._allowance()[0]:
            raise fault("BadTooManySubscriptions")
        subscription = Subscription(self._space, self._share, self._next_request)
        subscription.enabled, number = wanted.PublishingEnabled, subscription.number
        granted: Any = subscription.revise(wanted)
        self.open[number], self._tasks[number] = subscription, self._spawn(subscription.run())
        self._tasks[number].add_done_callback(lambda _: self._drop(number))
        request.answer(ua.CreateSubscriptionResult(ua.IntegerId(number), *granted))

    async def _modify(self, request: Request) -> None:
        wanted = request.read(ua.ModifySubscriptionParameters)
        granted: Any = self._find(wanted.SubscriptionId).revise(wanted)
        request.answer(ua.ModifySubscriptionResult(*granted))

    async def _set_publishing(self, request: Request) -> None:
        def switch(number: int) -> ua.StatusCode:
            if number not in self.open:
                return status("BadSubscriptionIdInvalid")
            self.open[number].enabled = enabled
            return status("Good")

        enabled = request.read(ua.Boolean)
        await request.answer_each(await request.read_list(ua.UInt32), switch)

    async def _delete(self, request: Request) -> None:
        await request.answer_each(await request.read_list(ua.UInt32), self._drop)

    async def _transfer(self, request: Request) -> None:
        """A subscription ends with its connection, so the client is to make a new one."""
        gone = ua.TransferResult(status("BadSubscriptionIdInvalid"))
        await request.answer_each(await request.read_list(ua.UInt32), lambda _: gone)

    async def _publish(self, request: Request) -> None:
        acknowledged = await request.read_list(ua.SubscriptionAcknowledgement, needed=False)
        if not self.open:
            raise fault("BadNoSubscription")
        if len(self._requests) >= len(self.open) + limits.SPARE_PUBLISH_REQUESTS:
            self._requests.popleft().request.refuse(status("BadTooManyPublishRequests"))
        expires = asyncio.get_running_loop().time() + (request.header.TimeoutHint / 1000 or math.inf)
        self._requests.append(PublishRequest(request, list(map(self._acknowledge, acknowledged)), expires))
        for subscription in sorted(self.open.values(), key=lambda subscription: subscription.served_at):
            subscription.offer_request()

    def _acknowledge(self, given: ua.SubscriptionAcknowledgement) -> ua.StatusCode:
        if given.SubscriptionId not in self.open:
            return status("BadSubscriptionIdInvalid")
        kept = self.open[given.SubscriptionId].unacknowledged.pop(given.SequenceNumber, None)
        return status("Good" if kept else "BadSequenceNumberUnknown")

    async def _republish(self, request: Request) -> None:
        wanted = request.read(ua.RepublishParameters)
        if not (
            message := self._find(wanted.SubscriptionId).unacknowledged.get(wanted.RetransmitSequenceNumber)
        ):
            raise fault("BadMessageNotAvailable")
        request.answer(message)

    async def _create_items(self, request: Request) -> None:
        def create(wanted: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
            if sum(len(s.items) for s in self.open.values()) >= self._allowance()[1]:
                return ua.MonitoredItemCreateResult(status("BadTooManyMonitoredItems"))
            if wanted.ItemToMonitor.NodeId not in self._space or subscription.number not in self.open:
                return ua.MonitoredItemCreateResult(status("BadNodeIdUnknown"))
            item = Item(self._space, wanted.ItemToMonitor, wanted.MonitoringMode)
            length = self._queue_length(wanted.RequestedParameters)
            if (outcome := item.configure(wanted.RequestedParameters, length)) != "Good":
                return ua.MonitoredItemCreateResult(status(outcome))
            added: Any = subscription.add(item)
            return ua.MonitoredItemCreateResult(*added, RevisedQueueSize=length)  # type: ignore[misc]

        subscription = self._find(request.read(ua.UInt32))
        request.read(ua.UInt32)  # which timestamps; we always send both
        await request.answer_each(await request.read_list(ua.MonitoredItemCreateRequest), create)

    async def _modify_items(self, request: Request) -> None:
        def modify(wanted: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
            if (item := subscription.items.get(wanted.MonitoredItemId)) is None:
                return ua.MonitoredItemModifyResult(status("BadMonitoredItemIdInvalid"))
            length = self._queue_length(wanted.RequestedParameters, item)
            outcome = item.configure(wanted.RequestedParameters, length)
            return ua.MonitoredItemModifyResult(status(outcome), RevisedQueueSize=ua.Counter(length))

        subscription = self._find(request.read(ua.UInt32))
        request.read(ua.UInt32)
        await request.answer_each(await request.read_list(ua.MonitoredItemModifyRequest), modify)

    async def _set_monitoring(self, request: Request) -> None:
        def switch(number: int) -> ua.StatusCode:
            if (item := subscription.items.get(number)) is None:
                return status("BadMonitoredItemIdInvalid")
            if ua.MonitoringMode.Disabled in (item.mode, mode):
                subscription.refresh(item)
            item.mode = mode
            return status("Good")

        subscription, mode = self._find(request.read(ua.UInt32)), request.read(ua.MonitoringMode)
        await request.answer_each(await request.read_list(ua.UInt32), switch)

    async def _delete_items(self, request: Request) -> None:
        subscription = self._find(request.read(ua.UInt32))
        await request.answer_each(await request.read_list(ua.UInt32), subscription.remove)

    def _queue_length(self, wanted: ua.MonitoringParameters, own: Item | None = None) -> int:
        others = (item for s in self.open.values() for item in s.items.values() if item is not own)
        left = limits.QUEUED_VALUES - sum(item.queue.maxlen or 0 for item in others)
        return max(1, min(wanted.QueueSize or _UNSTATED_QUEUE, limits.QUEUE_LENGTH, left))

    def _find(self, number: int) -> Subscription:
        if number not in self.open:
            raise fault("BadSubscriptionIdInvalid")
        return self.open[number]

    def _drop(self, number: int) -> ua.StatusCode:
        if (subscription := self.open.pop(number, None)) is None:
            return status("BadSubscriptionIdInvalid")
        self._tasks.pop(number).cancel()
        for item in list(subscription.items):
            subscription.remove(item)
        while not self.open and self._requests:
            self._requests.popleft().request.refuse(status("BadNoSubscription"))
        return status("Good")

    def _next_request(self) -> PublishRequest | None:
        while self._requests:
            if (waiting := self._requests.popleft()).expires > asyncio.get_running_loop().time():
                return waiting
            waiting.request.refuse(status("BadTimeout"))
        return None
