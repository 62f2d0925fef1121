"""The listening server: its security, its limits and its connections."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import structlog
from asyncua import Server, ua
from asyncua.common.connection import TransportLimits
from asyncua.server.user_managers import UserManager

from gateway.errors import cannot_listen
from gateway.service.monitoring.events import Event, Kind
from gateway.service.opcua.listener import SECURE_POLICIES, new_server
from gateway.service.pacing import Runaway, Share, Turnstile
from gateway.service.security.keyring import Keyring
from gateway.service.server import limits
from gateway.service.server.connection import Connection, Login
from gateway.service.server.event_types import create_event_types, opc_event
from gateway.service.server.history import History
from gateway.service.server.methods import Commands, Methods
from gateway.service.server.publisher import NAMESPACE, Publisher
from gateway.site.values import is_loopback

_ITEMS_PER_TAG = 3
_REFUSALS_PER_SECOND, _REFUSALS_AT_ONCE = 0.5, 20
_OPERATION_LIMITS = {
    "MaxMonitoredItemsPerCall": limits.OPERATIONS,
    "MaxNodesPerHistoryReadData": limits.HISTORY_NODES,
    "MaxNodesPerMethodCall": limits.METHOD_CALLS,
} | {
    f"MaxNodesPer{service}": limits.OPERATIONS
    for service in ("Read", "Write", "Browse", "RegisterNodes", "TranslateBrowsePathsToNodeIds")
}

log = structlog.get_logger()


class Endpoint(UserManager):
    server: Server
    publisher: Publisher
    history: History

    def __init__(
        self, keyring: Keyring, turnstile: Turnstile, commands: Commands, report: Callable[[Event], None]
    ) -> None:
        self.keyring, self._turnstile, self._report = keyring, turnstile, report
        self.methods = Methods(commands, self.refused)
        self._connections: dict[Connection, asyncio.Task[Any] | None] = {}
        self._root = ua.NodeId()
        self._refusals_until = 0.0

    @property
    def clients(self) -> int:
        return sum(connection.role is not None for connection in self._connections)

    async def prepare(self, store: Path | None) -> None:
        config = self.keyring.site.config
        self.server = server = await new_server(config.server.endpoint, config.name)
        version = metadata.version("opcua-softsensor")
        await server.set_build_info(
            NAMESPACE, "opcua-softsensor", "opcua-softsensor", version, version, datetime.now(UTC)
        )
        server.product_uri, server.iserver.user_manager = NAMESPACE, self
        server.iserver.max_session_timeout_ms = limits.SESSION_SECONDS * 1000
        server.limits = TransportLimits(limits.CHUNK_BYTES, limits.CHUNK_BYTES, 64, limits.MESSAGE_BYTES)
        for name, most in _OPERATION_LIMITS.items():
            node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
            await node.write_value(most, ua.VariantType.UInt32)

        index = ua.Int16(await server.register_namespace(NAMESPACE))
        self._root = ua.NodeId(ua.String("Site"), index)
        root = await server.nodes.objects.add_folder(self._root, ua.QualifiedName(config.name, index))
        self.publisher = Publisher(server, root, stored=store is not None)
        self.history = History(store, self.publisher)
        await self.publisher.arrange(self.keyring.site, Share(self._turnstile))
        await self.methods.create_nodes(root)
        await create_event_types(server, root)
        await self.secure(self.keyring)

    async def secure(self, keyring: Keyring) -> None:
        """Put these users and this certificate in force, and drop each client that they no longer admit."""
        known = [connection for connection in self._connections if connection.role]
        self.keyring, server, table = keyring, self.server, keyring.site.config.server
        identity = keyring.identity if table.security == "sign_and_encrypt" else None
        if identity:
            server.iserver.certificate, server.iserver.private_key = identity
            server.set_security_policy(list(SECURE_POLICIES))
        name = f"urn:{socket.gethostname()}:softsensor:{server.endpoint.port}"
        await server.set_application_uri(identity.uri if identity else name)
        tokens: list[type] = [ua.AnonymousIdentityToken] if keyring.role(None, b"") else []
        server.set_identity_tokens([*tokens, ua.UserNameIdentityToken] if table.users else tokens)
        server._policies.clear()
        server.iserver.endpoints.clear()
        await server._setup_server_nodes()
        for connection in known:
            if connection.role is None or await connection.certificate_refusal():
                log.warning("client is no longer admitted", who=connection.who)
                connection.abort()

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        address, inner = self.server.endpoint, self.server.iserver
        try:
            listener = await asyncio.start_server(self._serve, address.hostname, address.port)
        except OSError as error:
            raise cannot_listen(
                f"{self.keyring.site.path}: server.endpoint", address.geturl(), error
            ) from None
        try:
            await inner.start()
            config = self.keyring.site.config
            log.info(
                "listening",
                site=config.name,
                endpoint=config.server.endpoint,
                security=config.server.security,
            )
            if config.server.security == "none" and not is_loopback(config.server.endpoint):
                log.warning("listening beyond loopback without security, as server.allow_insecure permits")
            yield
        finally:
            listener.close()
            self.history.close()
            tasks = [task for task in (inner.time_task, *self._connections.values()) if task]
            for connection in self._connections:
                connection.abort()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def announce(self, event: Event) -> None:
        if subscriptions := [s for c in self._connections for s in c.subscriptions.open.values()]:
            made = opc_event(event, self._root)
            for subscription in subscriptions:
                subscription.announce(made)

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> Login | None:
        login = Login(name=username, proof=self.keyring.proof(username, password))
        return login if self.keyring.role(username, login.proof) else None

    def allowance(self) -> tuple[int, int]:
        table = self.keyring.site.config.server
        return table.max_subscriptions, table.max_monitored_items or _ITEMS_PER_TAG * len(self.publisher)

    def has_room(self) -> bool:
        return self.clients < self.keyring.site.config.server.max_connections

    def refused(self, who: str, what: str, why: str) -> None:
        """A client that keeps trying must not flood the log."""
        now = time.monotonic()
        if (until := max(self._refusals_until, now)) - now < _REFUSALS_AT_ONCE / _REFUSALS_PER_SECOND:
            self._refusals_until = until + 1 / _REFUSALS_PER_SECOND
            log.warning("client refused", who=who, request=what, reason=why)
            self._report(Event(datetime.now(UTC), Kind.REFUSAL, what, f"{what} refused for {who}: {why}"))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        arriving = [known for known in self._connections if known.role is None]
        for displaced in arriving[: 1 - limits.LOGGING_IN]:
            displaced.abort()
        share, tasks = Share(self._turnstile), asyncio.TaskGroup()
        connection = Connection(self, writer, share, tasks)
        self._connections[connection] = asyncio.current_task()
        try:
            async with tasks:
                try:
                    await share.metered(connection.converse(reader))
                finally:
                    connection.end_work()
        except* Runaway:
            self.refused(connection.who, "request", "it took too long to work out")
        except* (OSError, EOFError, asyncio.CancelledError):
            pass
        except* Exception:  # whatever a client sends, the remedy is to end its connection
            logging.getLogger("asyncua").warning("a client's connection failed", exc_info=True)
        finally:
            del self._connections[connection]
            (writer.transport.abort if writer.transport.get_write_buffer_size() else writer.close)()
            await connection.close()  # type: ignore[no-untyped-call]
