"""Checks that span the service's tables. Like `references`, they read the raw document."""

from collections.abc import Iterator
from typing import Any

from gateway.site.documents import Problem
from gateway.site.values import is_loopback


def within_service(document: dict[str, Any]) -> Iterator[Problem]:
    server = document.get("server")
    if isinstance(server, dict) and not is_loopback(str(server.get("endpoint", "opc.tcp://localhost"))):
        yield (
            "server.endpoint",
            "has no security, so it may listen on loopback only; use 127.0.0.1 as the host",
        )
