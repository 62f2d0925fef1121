"""A small HTTP server whose clients wait their turn behind the cycle."""

import asyncio
import contextlib
import ipaddress
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

import h11

from gateway.service.pacing import Runaway, Share, Turnstile

_MOST_CONNECTIONS = 32  # another one displaces the one that has been idle longest
_LARGEST_REQUEST = 16_384
_IDLE_SECONDS = 10.0
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    (
        "Content-Security-Policy",
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'",
    ),
]


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200


Handler = Callable[[str, dict[str, str], Share], Awaitable[Response]]
"""Takes the path and the query."""


class HttpServer:
    def __init__(self, handler: Handler, turnstile: Turnstile, *, any_host: bool) -> None:
        self._handler, self._turnstile, self._any_host = handler, turnstile, any_host
        self._open: dict[asyncio.StreamWriter, asyncio.Task[Any] | None] = {}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        for idle in list(self._open)[: 1 - _MOST_CONNECTIONS]:
            idle.transport.abort()
        share, self._open[writer] = Share(self._turnstile), asyncio.current_task()
        try:
            with contextlib.suppress(OSError, h11.ProtocolError, Runaway, asyncio.CancelledError):
                await share.metered(self._converse(reader, writer, share))
        finally:
            del self._open[writer]
            writer.transport.abort() if writer.transport.get_write_buffer_size() else writer.close()

    async def close(self) -> None:
        tasks = [task for task in self._open.values() if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, share: Share
    ) -> None:
        peer = h11.Connection(h11.SERVER, _LARGEST_REQUEST)
        writer.transport.set_write_buffer_limits(0)
        while peer.our_state is h11.IDLE:
            async with asyncio.timeout(_IDLE_SECONDS):
                request = None
                try:
                    while (event := peer.next_event()) is h11.NEED_DATA:
                        peer.receive_data(await reader.read(_LARGEST_REQUEST))
                        await share.turn()
                    if not isinstance(request := event, h11.Request):
                        return
                    await share.pause()
                    response = await self._answer(
                        request, share, bodiless=isinstance(peer.next_event(), h11.EndOfMessage)
                    )
                except (h11.RemoteProtocolError, ValueError):
                    response = Response(b"This is not an HTTP request of under 16 kB.\n", status=400)
                headers = [
                    *_HEADERS,
                    ("Content-Type", response.content_type),
                    ("Content-Length", str(len(response.body))),
                ]
                headers += [("Allow", "GET, HEAD")] if response.status == 405 else []
                body = (
                    b"" if isinstance(request, h11.Request) and request.method == b"HEAD" else response.body
                )
                events = [
                    h11.Response(status_code=response.status, headers=headers),
                    h11.Data(body),
                    h11.EndOfMessage(),
                ]
                writer.write(b"".join(peer.send(event) or b"" for event in events))
                await writer.drain()
            self._open[writer] = self._open.pop(writer)
            if peer.our_state is peer.their_state is h11.DONE:
                peer.start_next_cycle()

    async def _answer(self, request: h11.Request, share: Share, *, bodiless: bool) -> Response:
        if request.method not in (b"GET", b"HEAD") or not bodiless:
            return Response(b"This server is read-only; use GET.\n", status=405)
        if not self._any_host and not _is_direct(dict(request.headers).get(b"host", b"localhost").decode()):
            return Response(b"Open this page as localhost, or by its address.\n", status=421)
        target = urlsplit(request.target.decode())
        return await self._handler(target.path, dict(parse_qsl(target.query, max_num_fields=20)), share)


def _is_direct(host: str) -> bool:
    """Another site's page could otherwise read ours, by pointing its own name at this machine."""
    name = urlsplit(f"//{host}").hostname or ""
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return name == "localhost"
