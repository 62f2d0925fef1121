"""Keeps each request within what a server takes at once, which asyncua does not."""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from asyncua import Client, ua

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")
_UNSTATED = 1000
_TOO_MUCH = ("BadTooManyOperations", "BadRequestTooLarge", "BadEncodingLimitsExceeded")


class Batches:
    def __init__(self, size: int) -> None:
        self._size = size

    @classmethod
    async def within(cls, client: Client, limit: str) -> "Batches":
        """`limit` is the name of one of the server's operation limits."""
        node = client.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{limit}"))
        stated = None
        with contextlib.suppress(ua.UaStatusCodeError):
            stated = await node.read_value()
        return cls(min(stated, _UNSTATED) if isinstance(stated, int) and stated > 0 else _UNSTATED)

    async def send(
        self, request: Callable[[list[_Item]], Awaitable[Sequence[_Outcome]]], items: Sequence[_Item]
    ) -> list[_Outcome | ua.StatusCode]:
        """A server that takes less than it states gets half. Any other refusal is each item's outcome."""
        outcomes: list[_Outcome | ua.StatusCode] = []
        while batch := list(items[len(outcomes) : len(outcomes) + self._size]):
            try:
                answers = await request(batch)
            except ua.UaStatusCodeError as error:
                if (refusal := ua.StatusCode(error.code)).name in _TOO_MUCH and len(batch) > 1:
                    self._size = len(batch) // 2
                else:
                    outcomes += [refusal] * len(batch)
            else:
                if len(answers) != len(batch):
                    raise ConnectionError(f"the server gave {len(answers)} results for {len(batch)} nodes")
                outcomes += answers
        return outcomes
