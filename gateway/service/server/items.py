"""A monitored item: which changes or events it reports, and those that wait to be sent."""

import logging
import math
from collections import deque
from typing import Any

from asyncua import ua
from asyncua.common.events import Event
from asyncua.server.address_space import AddressSpace
from asyncua.server.monitored_item_service import WhereClauseEvaluator
from asyncua.ua import ua_binary, uaprotocol_auto

from gateway.service.server import limits
from gateway.service.server.messages import encoded, encoded_list

_BASE_EVENT = ua.NodeId(ua.Int32(ua.ObjectIds.BaseEventType))


class _Where(WhereClauseEvaluator):
    def _eval_el(self, index: int, event: Any) -> Any:
        element = self.elements[index]
        if element.FilterOperator == ua.FilterOperator.OfType:  # asyncua forgets the base type
            return self._eval_op(element.FilterOperands[0], event) in (event.EventType, _BASE_EVENT)
        return super()._eval_el(index, event)


def _moved(old: object, new: object, deadband: float) -> bool:
    """An element of an array, which is reported whole if any has."""
    return abs(new - old) > deadband if isinstance(old, float) and isinstance(new, float) else old != new


class Item:
    def __init__(self, space: AddressSpace, target: ua.ReadValueId, mode: ua.MonitoringMode) -> None:
        self._space, self.node, self.attribute, self.mode = space, target.NodeId, target.AttributeId, mode
        self.takes_events = target.AttributeId == ua.AttributeIds.EventNotifier
        self.queue: deque[tuple[int, ua.DataValue | Event]] = deque()
        """Each with its number in the order of the whole subscription."""
        self.callback: int | None = None
        self._handle, self._discard_oldest = 0, True
        self._trigger, self._deadband = ua.DataChangeTrigger.StatusValue, 0.0
        self._events: tuple[list[ua.SimpleAttributeOperand], _Where] | None = None
        self._reported: ua.DataValue | None = None

    def configure(self, wanted: ua.MonitoringParameters, queue_length: int) -> str:
        """Returns the name of a status code. Nothing changes unless it is Good."""
        given: Any = wanted.Filter
        outcome = self._filter_events(given) if self.takes_events else self._filter_changes(given)
        if outcome == "Good":
            self._handle, self._discard_oldest = wanted.ClientHandle, wanted.DiscardOldest
            self.queue = deque(self.queue, maxlen=queue_length)
        return outcome

    def forget(self) -> None:
        self.queue.clear()
        self._reported = None

    def offer(self, order: int, news: ua.DataValue | Event) -> None:
        if self.mode != ua.MonitoringMode.Disabled and self._passes(news):
            if not self._discard_oldest and len(self.queue) == self.queue.maxlen:
                self.queue.pop()
            self.queue.append((order, news))

    def take(self) -> bytes:
        _, news = self.queue.popleft()
        if isinstance(news, ua.DataValue):
            return self._handle.to_bytes(4, "little") + encoded(news)
        assert self._events is not None
        fields = [ua_binary.variant_to_binary(field) for field in news.to_event_fields(self._events[0])]
        return self._handle.to_bytes(4, "little") + encoded_list(fields)

    def _passes(self, news: ua.DataValue | Event) -> bool:
        """A value is compared with the last one reported, so that a slow ramp adds up."""
        if not isinstance(news, ua.DataValue):
            return self._events is not None and self._events[1].eval(news)
        if (last := self._reported) is None or last.StatusCode != news.StatusCode:
            changed = True
        elif self._trigger == ua.DataChangeTrigger.Status:
            changed = False
        else:
            old, new = (data.Value and data.Value.Value for data in (last, news))
            if self._deadband and isinstance(old, int | float) and isinstance(new, int | float):
                changed = abs(new - old) > self._deadband
            elif self._deadband and isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
                changed = any(_moved(*pair, self._deadband) for pair in zip(old, new, strict=True))
            else:
                stamped = self._trigger == ua.DataChangeTrigger.StatusValueTimestamp
                changed = old != new or (stamped and last.SourceTimestamp != news.SourceTimestamp)
        if changed:
            self._reported = news
        return changed

    def _filter_changes(self, given: Any) -> str:
        if not given:
            given = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue)
        if not isinstance(given, uaprotocol_auto.DataChangeFilter):  # which is what a request decodes to
            return "BadMonitoredItemFilterUnsupported"
        deadband = given.DeadbandValue if given.DeadbandType != ua.DeadbandType.None_ else 0.0
        if not 0 <= deadband < math.inf or given.DeadbandType > ua.DeadbandType.Percent:
            return "BadDeadbandFilterInvalid"
        if given.DeadbandType == ua.DeadbandType.Percent:
            span_id = ua.NodeId(ua.String(f"{self.node.Identifier!s}.EURange"), self.node.NamespaceIndex)
            span = self._space.read_attribute_value(span_id, ua.AttributeIds.Value).Value
            if not (span and isinstance(span.Value, ua.Range)) or deadband > 100:
                return "BadDeadbandFilterInvalid"
            deadband *= (span.Value.High - span.Value.Low) / 100
        self._trigger, self._deadband = given.Trigger, deadband
        return "Good"

    def _filter_events(self, given: Any) -> str:
        notifier = self._space.read_attribute_value(self.node, ua.AttributeIds.EventNotifier).Value
        if not (notifier and (notifier.Value or 0) & 1):
            return "BadNotReadable"
        if not isinstance(given, ua.EventFilter) or not given.SelectClauses:
            return "BadEventFilterInvalid"
        operands = sum(len(element.FilterOperands) for element in given.WhereClause.Elements)
        if max(len(given.SelectClauses), operands) > limits.FILTER_PARTS:
            return "BadEventFilterInvalid"
        self._events = (
            given.SelectClauses,
            _Where(logging.getLogger("asyncua"), self._space, given.WhereClause),
        )
        return "Good"
