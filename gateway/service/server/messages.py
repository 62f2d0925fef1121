"""A request, and the means to answer it piece by piece."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua import ua_binary

from gateway.service.pacing import Share
from gateway.service.server import limits

EMPTY_LIST = bytes(4)


def status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(ua.StatusCodes, name))


def fault(name: str) -> ServiceError:
    return ServiceError(getattr(ua.StatusCodes, name))


def encoded(value: Any) -> bytes:
    return value if isinstance(value, bytes) else bytes(ua_binary.to_binary(type(value), value))


def encoded_list(parts: Sequence[bytes]) -> bytes:
    return len(parts).to_bytes(4, "little") + b"".join(parts)


def wrapped(kind: str, body: bytes) -> ua.ExtensionObject:
    return ua.ExtensionObject(TypeId=_encoding(kind), Body=ua.ByteString(body))


@dataclass(frozen=True)
class Request:
    service: str
    header: ua.RequestHeader
    body: Buffer
    share: Share
    send: Callable[[bytes], None]

    def read(self, kind: Any) -> Any:
        return ua_binary.from_binary(kind, self.body)

    async def read_list(self, kind: Any, most: int = limits.OPERATIONS, *, needed: bool = True) -> list[Any]:
        if (count := self.read(ua.Int32)) > most:
            raise fault("BadTooManyOperations")
        if needed and count <= 0:
            raise fault("BadNothingToDo")
        found = []
        for _ in range(count):
            found.append(self.read(kind))
            await self.share.pause()
        return found

    async def answer_each(self, items: Sequence[Any], work: Callable[[Any], Awaitable[Any] | Any]) -> None:
        """Most services answer with a result for each item, and then diagnostics, of which we give none."""
        parts, size = [], 0
        for item in items:
            outcome = work(item)
            parts.append(encoded(await outcome if isinstance(outcome, Awaitable) else outcome))
            if (size := size + len(parts[-1])) > limits.MESSAGE_BYTES - 1000:
                raise fault("BadResponseTooLarge")
            await self.share.pause()
        self.answer(encoded_list(parts), EMPTY_LIST)

    def answer(self, *parts: Any) -> None:
        self._respond(f"{self.service}Response", ua.StatusCode(), parts)

    def refuse(self, why: ua.StatusCode) -> None:
        self._respond("ServiceFault", why, ())

    def _respond(self, kind: str, result: ua.StatusCode, parts: Sequence[Any]) -> None:
        header = ua.ResponseHeader(RequestHandle=self.header.RequestHandle, ServiceResult=result)
        self.send(b"".join([ua_binary.nodeid_to_binary(_encoding(kind)), *map(encoded, [header, *parts])]))


def _encoding(kind: str) -> ua.NodeId:
    return ua.FourByteNodeId(getattr(ua.ObjectIds, f"{kind}_Encoding_DefaultBinary"))
