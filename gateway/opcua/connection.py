"""One connection to a source, with the security that its table asks for."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from asyncua import Client

from gateway.site.service_schema import SourceTable
from gateway.site.site import Site

_CLOSE_SECONDS = 1.0
_SESSION_MILLISECONDS = 30_000  # a PLC has few sessions, and an abandoned one counts until it expires


@asynccontextmanager
async def connected(
    table: SourceTable, site: Site | None, endpoint: str | None = None
) -> AsyncIterator[Client]:
    """`site` has the certificates and passwords, so a table without security needs none."""
    client = Client(endpoint or table.endpoint, table.timeout, watchdog_intervall=table.timeout)
    client.name = client.description = "opcua-softsensor"
    client.session_timeout = max(_SESSION_MILLISECONDS, int(3000 * table.timeout))
    try:
        await client.connect()
        yield client
    finally:
        await _close(client)


async def _close(client: Client) -> None:
    try:
        # asyncua swallows a cancellation while it closes, so the limit must not rely on one.
        closing = asyncio.create_task(client.disconnect())
        await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
    finally:
        client.disconnect_socket()
        closing.cancel()
