"""Node ids as a site file writes them."""

import uuid
from base64 import b64decode
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from asyncua import Client, ua

from gateway.site.values import node_id_parts

_IDENTIFIERS: dict[str, Callable[[str], Any]] = {"s": str, "i": int, "g": uuid.UUID, "b": b64decode}


def resolve(text: str, namespace: str, namespaces: Sequence[str]) -> ua.NodeId | None:
    """The node on a server with these namespaces, or None if ours is not among them."""
    index, kind, identifier = node_id_parts(text)
    if index is None:
        if namespace not in namespaces:
            return None
        index = namespaces.index(namespace)
    return ua.NodeId(_IDENTIFIERS[kind](identifier), ua.Int16(index))


async def locate(client: Client, texts: Iterable[str], namespace: str) -> dict[str, ua.NodeId | str]:
    """Each node's id on this connection, or why it has none. An id may still name no node."""
    namespaces = await client.get_namespace_array()
    return {
        text: resolve(text, namespace, namespaces) or f"the server has no namespace {namespace}"
        for text in texts
    }
