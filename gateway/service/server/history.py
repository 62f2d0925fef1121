"""Raw history reads of the tags, from the store."""

import asyncio
import sqlite3
import struct
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

from asyncua import ua

from gateway.engine.quantities import Subject, Value, field_of, tag_values
from gateway.errors import BadInput
from gateway.service.monitoring.published import PROVENANCE
from gateway.service.opcua.listener import data_value
from gateway.service.server import limits
from gateway.service.server.messages import Request, encoded, encoded_list, status, wrapped
from gateway.service.server.publisher import Publisher
from gateway.service.store.archive import Place, Stored, samples_between
from gateway.service.store.records import microseconds, moment

_POINT = struct.Struct("<qq")
_NEVER = 2**62
_ROWS_PER_QUERY = 250  # a thread that reads takes the interpreter from the cycle meanwhile


class History:
    def __init__(self, store: Path | None, publisher: Publisher) -> None:
        self._store, self._publisher = store, publisher
        self._reader = ThreadPoolExecutor(1, "history")

    async def read(self, request: Request) -> None:
        async def one(node: ua.HistoryReadValueId) -> ua.HistoryReadResult:
            if release:
                return ua.HistoryReadResult()
            if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
                return ua.HistoryReadResult(status("BadHistoryOperationUnsupported"))
            try:
                return await self._raw(request, node, details, limits.HISTORY_VALUES // len(nodes))
            except (sqlite3.Error, OSError, BadInput, struct.error, ValueError, IndexError):
                return ua.HistoryReadResult(status("BadDataUnavailable"))

        details, _, release = (request.read(kind) for kind in (ua.ExtensionObject, ua.UInt32, ua.Boolean))
        nodes = await request.read_list(ua.HistoryReadValueId, limits.HISTORY_NODES)
        await request.answer_each(nodes, one)

    async def _raw(
        self, request: Request, node: ua.HistoryReadValueId, details: ua.ReadRawModifiedDetails, most: int
    ) -> ua.HistoryReadResult:
        if self._store is None or (found := self._publisher.historized(node.NodeId)) is None:
            return ua.HistoryReadResult(status("BadHistoryOperationUnsupported"))
        if len(point := node.ContinuationPoint or b"") not in (0, _POINT.size):
            return ua.HistoryReadResult(status("BadContinuationPointInvalid"))
        (tag, kind), (place, until, backwards) = found, _span(details)
        place = _POINT.unpack(point) if point else place

        values: list[bytes] = []
        left, more = min(details.NumValuesPerNode or most, most), True
        while left and more:
            count = min(left, _ROWS_PER_QUERY)
            samples = await asyncio.get_running_loop().run_in_executor(
                self._reader, samples_between, self._store, place, until, count + 1, backwards
            )
            left, more = left - count, len(samples) > count
            for sample in samples[:count]:
                await request.share.pause()
                place = sample.place
                if stored := _tags_of(sample).get(tag):
                    data: Any = data_value(stored[0], kind, stored[1].value, moment(place[0]))
                    data.ServerTimestamp = data.SourceTimestamp
                    values.append(encoded(data))
        following: Any = _POINT.pack(*place) if more else None
        outcome = status("Good" if values or more else "GoodNoData")
        return ua.HistoryReadResult(outcome, following, wrapped("HistoryData", encoded_list(values)))

    def close(self) -> None:
        self._reader.shutdown(wait=False, cancel_futures=True)


def _tags_of(sample: Stored) -> dict[str, Value]:
    beside = [
        (field_of(quantity, Subject()), quantity.read(sample, Subject()))
        for quantity in PROVENANCE.quantities
    ]
    return tag_values(*sample.published()) | tag_values(*zip(*beside, strict=True))


def _span(details: ua.ReadRawModifiedDetails) -> tuple[Place, int, bool]:
    """The start is included and the end is not. Without a start, the newest come first."""
    start, end = _given(details.StartTime), _given(details.EndTime)
    if start is None:
        return (_NEVER if end is None else end, _NEVER), -_NEVER, True
    if end is None or end >= start:
        return (start, 0), _NEVER if end is None else max(end - 1, start), False
    return (start, _NEVER), end + 1, True


def _given(time: datetime) -> int | None:
    return microseconds(time) if time.year > ua.get_win_epoch().year else None
