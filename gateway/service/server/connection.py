"""One client's connection: who it is, what it may do, and the requests that it sends."""

import asyncio
import functools
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, Protocol

from asyncua import Server, ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua import ua_binary

from gateway.service.pacing import Share
from gateway.service.security.certificates import parse_certificates, subject, thumbprint
from gateway.service.security.keyring import Keyring
from gateway.service.security.trust import Refusal, TrustList
from gateway.service.server import browsing, limits
from gateway.service.server.history import History
from gateway.service.server.messages import Request, fault, status
from gateway.service.server.methods import Methods
from gateway.service.server.subscribing import Subscriptions
from gateway.site.service_schema import Role

_DISCOVERY = ("GetEndpoints", "FindServers")
_SESSION = ("CreateSession", "ActivateSession", "CloseSession")
_MANAGEMENT = ("AddNodes", "AddReferences", "DeleteNodes", "DeleteReferences", "HistoryUpdate")
_SMALLEST_CHUNK = 8192


@dataclass
class Login(User):
    proof: bytes = field(default=b"", repr=False)


class Host(Protocol):
    """What a connection needs of the endpoint."""

    server: Server
    keyring: Keyring
    methods: Methods
    history: History

    def allowance(self) -> tuple[int, int]: ...
    def has_room(self) -> bool: ...
    def refused(self, who: str, what: str, why: str) -> None: ...


class Connection(UaProcessor):
    def __init__(
        self, host: Host, writer: asyncio.StreamWriter, share: Share, tasks: asyncio.TaskGroup
    ) -> None:
        super().__init__(host.server.iserver, writer.transport, host.server.limits)
        self.set_policies(host.server._policies)  # type: ignore[no-untyped-call]
        self._host, self._writer, self._share, self._tasks = host, writer, share, tasks
        self.subscriptions = Subscriptions(self.iserver.aspace, share, self._spawn, host.allowance)
        self._slow: set[asyncio.Task[None]] = set()

    @property
    def role(self) -> Role | None:
        """None until it has logged in, and once a reload has withdrawn its login."""
        user = self.session.user if self.session and self.session.is_activated() else None
        return self._host.keyring.role(user.name, user.proof) if isinstance(user, Login) else None

    @property
    def who(self) -> str:
        name = self.session.user.name if self.session and self.role else None
        shown = self._connection.security_policy.peer_certificate
        certificate = f" with certificate {thumbprint(parse_certificates(shown)[0])}" if shown else ""
        return f"{name or 'anonymous'} at {self.name[0]}{certificate}"

    async def converse(self, reader: asyncio.StreamReader) -> None:
        """Until it ends. One that does not read its answers is not read from either."""
        loop = asyncio.get_running_loop()
        give_up = loop.time() + limits.LOGIN_SECONDS
        while True:
            async with asyncio.timeout_at(give_up):
                await self._writer.drain()
                start = await reader.readexactly(8)
                size = int.from_bytes(start[4:], "little")
                begun = self._connection._incoming_size
                largest = limits.CHUNK_BYTES if self.role else limits.HANDSHAKE_BYTES - begun
                if not 12 < size <= largest:
                    error = ua.ErrorMessage(
                        status("BadTcpMessageTooLarge"), ua.String(f"over {largest} bytes")
                    )
                    self._writer.write(ua_binary.uatcp_to_binary(ua.MessageType.Error, error))  # type: ignore[arg-type]
                    return
                chunk = Buffer(start + await reader.readexactly(size - 8))
            await self._share.turn()
            if not await self.process(ua_binary.header_from_binary(chunk), chunk):  # type: ignore[no-untyped-call]
                return
            if self._limits.max_send_buffer < _SMALLEST_CHUNK:
                return
            if self.session and self.role:
                self.session.touch()
                give_up = loop.time() + (self.session.session_timeout or limits.SESSION_SECONDS)
            else:
                give_up = min(give_up, loop.time() + limits.LOGIN_SECONDS)

    async def certificate_refusal(self) -> Refusal | None:
        """The offered endpoints alone keep nobody out: a client need not look at them."""
        policy = self._connection.security_policy
        if self._host.keyring.site.config.server.security == "none":
            return None
        if policy.Mode != ua.MessageSecurityMode.SignAndEncrypt or not self._connection.is_open():
            return Refusal("BadSecurityModeRejected", "it does not sign and encrypt")
        certificate = parse_certificates(policy.peer_certificate or b"")[0]
        refusal = await asyncio.to_thread(TrustList(self._host.keyring.site, "clients").refusal, certificate)
        await self._share.turn()
        return refusal and refusal._replace(why=f"its certificate {subject(certificate)} {refusal.why}")

    def abort(self) -> None:
        self._writer.transport.abort()

    def end_work(self) -> None:
        self.subscriptions.close()
        for task in self._slow:
            task.cancel()

    async def _process_message(
        self, typeid: ua.NodeId, requesthdr: ua.RequestHeader, seqhdr: ua.SequenceHeader, body: Buffer
    ) -> bool:
        name = ua.ObjectIdNames.get(typeid.Identifier, "") if typeid.NamespaceIndex == 0 else ""  # type: ignore[arg-type]
        service = name.removesuffix("Request_Encoding_DefaultBinary")
        inherited = functools.partial(super()._process_message, typeid, requesthdr, seqhdr, body)
        if service in (*_DISCOVERY, *_SESSION) and len(body) > limits.HANDSHAKE_BYTES:
            raise fault("BadRequestTooLarge")
        if service in _DISCOVERY:
            await inherited()
        elif service in _SESSION:
            await self._change_session(service, inherited)
        elif self.role is None:
            raise fault("BadSessionNotActivated" if self.session else "BadSessionIdInvalid")
        else:
            send = functools.partial(self._send, seqhdr.RequestId)
            await self._serve(Request(service, requesthdr, body, self._share, send))
        return True

    async def _change_session(self, service: str, change: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        if service == "CloseSession":
            self.end_work()
            await change()
            self.session = None
            return
        if (self.session is None) != (service == "CreateSession"):
            raise fault("BadTooManySessions" if self.session else "BadSessionIdInvalid")
        refusal = await self.certificate_refusal() if service == "CreateSession" else None
        if not refusal and not self.role and not self._host.has_room():
            refusal = Refusal("BadTooManySessions", "server.max_connections is reached")
        if refusal:
            self._host.refused(self.who, "connection", refusal.why)
            raise fault(refusal.status)
        try:
            await change()
        except ServiceError:
            # Without the name, in which people sometimes type their password.
            self._host.refused(self.who, "login", "the user name or the password is wrong or missing")
            await asyncio.sleep(limits.WRONG_PASSWORD_SECONDS)
            raise

    async def _serve(self, request: Request) -> None:
        service = request.service
        if service == "Read":
            await browsing.read(request, self.iserver, operator=self.role == "operator")
        elif service in browsing.SERVICES:
            await browsing.SERVICES[service](request, self.iserver)
        elif service in self.subscriptions.services:
            await self.subscriptions.services[service](request)
        elif service in ("Call", "HistoryRead"):  # these wait for the disk, and must not hold up the others
            if len(self._slow) >= limits.SLOW_REQUESTS:
                raise fault("BadServerTooBusy")
            self._slow.add(task := self._spawn(self._serve_slowly(request)))
            task.add_done_callback(self._slow.discard)
        else:
            raise fault("BadUserAccessDenied" if service in _MANAGEMENT else "BadServiceUnsupported")

    async def _serve_slowly(self, request: Request) -> None:
        try:
            if request.service == "HistoryRead":
                await self._host.history.read(request)
            else:
                call = functools.partial(
                    self._host.methods.call, who=self.who, operator=self.role == "operator"
                )
                await request.answer_each(
                    await request.read_list(ua.CallMethodRequest, limits.METHOD_CALLS), call
                )
        except ServiceError as error:
            request.refuse(ua.StatusCode(ua.UInt32(error.code)))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._tasks.create_task(self._share.metered(work))
        task.add_done_callback(lambda _: work.close())  # it may have been cancelled before it began
        return task

    def _send(self, request_id: int, response: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(self._connection.message_to_binary(response, request_id=request_id))

    async def _session_watchdog_loop(self) -> None:
        """`converse` ends a silent connection, and its session with it."""
