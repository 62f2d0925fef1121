"""One connection to a source, with the security that its table asks for."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from gateway.service.security.certificates import load_identity, parse_certificates, subject, thumbprint
from gateway.service.security.passwords import read_password
from gateway.service.security.trust import TrustList
from gateway.site.service_schema import SourceTable
from gateway.site.site import Site

_CLOSE_SECONDS = 1.0
_SESSION_MILLISECONDS = 30_000  # a PLC has few sessions, and an abandoned one counts until it expires
_MODE = ua.MessageSecurityMode.SignAndEncrypt
_HINTS = {
    "BadUserAccessDenied": "check the user name and the password",
    "BadIdentityTokenRejected": "check the user name and the password",
    "BadIdentityTokenInvalid": "check the user name and the password",
    "BadSecurityChecksFailed": "have the server trust our certificate",
    "BadCertificateUntrusted": "have the server trust our certificate",
    "BadSecurityModeRejected": 'it may need `security = "sign_and_encrypt"`',
    "BadSecurityPolicyRejected": "check `security` and `policy`",
}


@contextlib.asynccontextmanager
async def connected(
    table: SourceTable, site: Site | None, endpoint: str | None = None
) -> AsyncIterator[Client]:
    """`site` has the certificates and passwords, so a table without security needs none.

    They are read each time, so that a change needs no restart.
    """
    client = _client(table, endpoint)
    try:
        try:
            if table.security != "none":
                assert site is not None
                theirs = await server_certificate(table, endpoint)
                await asyncio.to_thread(_secure, client, table, site, theirs)
            await client.connect()
        except ua.UaStatusCodeError as error:
            if hint := _HINTS.get(name := ua.StatusCode(error.code).name):
                raise ConnectionError(f"the server answered {name}; {hint}") from None
            raise
        yield client
    finally:
        await _close(client)


class Session(NamedTuple):
    """What it takes to close a session whose connection has broken."""

    token: ua.NodeId
    nonce: bytes | None
    server_started: Any

    @classmethod
    async def of(cls, client: Client) -> "Session":
        started = None
        with contextlib.suppress(ua.UaStatusCodeError):
            started = await client.get_node(ua.ObjectIds.Server_ServerStatus_StartTime).read_value()
        return cls(client.uaclient.session.authentication_token, client._server_nonce, started)

    async def close(self, table: SourceTable, site: Site, present: Client, server_started: Any) -> None:
        """A PLC has few sessions. After its restart, though, the token may be another client's."""
        if server_started is None or server_started != self.server_started:
            return
        client = _client(table, present.server_url.geturl())
        try:
            with contextlib.suppress(OSError, ua.UaError):
                if theirs := table.security != "none" and present.security_policy.peer_certificate:
                    await asyncio.to_thread(_secure, client, table, site, parse_certificates(theirs)[0])
                await client.connect_sessionless()
                client.uaclient.session.restore_authentication_token(self.token)
                vars(client).update(_server_nonce=self.nonce, _policy_ids=present._policy_ids)
                await client._activate_with_credentials()
        finally:
            await _close(client)


async def server_certificate(table: SourceTable, endpoint: str | None = None) -> x509.Certificate:
    """The one that the server shows for the table's policy. It proves nothing until it is trusted."""
    offered = await _client(table, endpoint).connect_and_get_server_endpoints()
    policies = {(e.SecurityPolicyUri or "").rpartition("#")[2]: e for e in offered if e.SecurityMode == _MODE}
    if table.policy not in policies:
        others = ", ".join(policies) or "none"
        raise ConnectionError(f"the server does not sign and encrypt with {table.policy}; it offers {others}")
    try:
        return parse_certificates(policies[table.policy].ServerCertificate or b"")[0]
    except ValueError:
        raise ConnectionError("the server's certificate cannot be read; give it a new one") from None


def _client(table: SourceTable, endpoint: str | None) -> Client:
    client = Client(endpoint or table.endpoint, table.timeout, watchdog_intervall=table.timeout)
    client.name = client.description = "opcua-softsensor"
    client.application_uri = client.product_uri = "urn:softsensor"
    client.session_timeout = max(_SESSION_MILLISECONDS, int(3000 * table.timeout))
    return client


def _secure(client: Client, table: SourceTable, site: Site, theirs: x509.Certificate) -> None:
    identity = load_identity(site)
    if refusal := TrustList(site, "servers").refusal(theirs, urlsplit(client.server_url.geturl()).hostname):
        raise ConnectionError(
            f"the server's certificate {subject(theirs)} {refusal.why}; compare its thumbprint with the "
            f"server's own, then run `softsensor cert trust {site.path} --server {thumbprint(theirs)}`"
        )
    client.application_uri = identity.uri
    client.security_policy = getattr(security_policies, f"SecurityPolicy{table.policy}")(
        theirs, *identity, _MODE
    )
    client.uaclient.set_security(client.security_policy)
    if table.username:
        name = next((name for name, known in site.config.sources.items() if known == table), "")
        client.set_user(table.username)
        client.set_password(read_password(site, table, f"sources.{name}"))


async def _close(client: Client) -> None:
    try:
        # asyncua swallows a cancellation while it closes, so the limit must not rely on one.
        closing = asyncio.create_task(client.disconnect())
        await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
    finally:
        client.disconnect_socket()
        closing.cancel()
