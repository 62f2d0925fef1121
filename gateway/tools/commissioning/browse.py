"""Lists a server's tags, with node ids as a site file takes them."""

import base64
import uuid
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from asyncua import ua

from gateway.errors import BadInput
from gateway.service.opcua.nodes import locate
from gateway.tools.commissioning.attributes import Inspector, Tag, printable

_DEEPEST = 30
_LONGEST_VALUE = 40
_WIDEST_COLUMN = 60
_SERVERS_OWN = {ua.NodeId(ua.Int32(number)) for number in (ua.ObjectIds.Server, ua.ObjectIds.Aliases)}
_PROPERTY = ua.NodeId(ua.Int32(ua.ObjectIds.HasProperty))


class Search(NamedTuple):
    namespace: str | None
    """The one whose node ids need no URI. None takes the one with the most tags."""
    under: str | None
    match: str
    limit: int
    """The most nodes to visit."""


class _Visit(NamedTuple):
    node: ua.NodeId
    path: str
    depth: int
    variable: bool


class Listed(NamedTuple):
    node: ua.NodeId
    path: str
    unit: str
    tag: Tag


@dataclass
class Listing:
    namespaces: list[str]
    namespace: str = ""
    tags: list[Listed] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    """The paths under which a limit was reached."""


async def browse(inspector: Inspector, search: Search) -> Listing:
    """Breadth first, and each node once however many folders hold it."""
    listing = Listing(await inspector.client.get_namespace_array())
    start = await _start(inspector, search, listing.namespaces)
    waiting, seen, found = deque([start]), {start.node}, []
    while waiting:
        visit = waiting.popleft()
        references = await inspector.references(
            visit.node, ua.ObjectIds.HierarchicalReferences, search.limit + 2
        )
        if visit.variable and search.match.casefold() in f"{visit.path} {visit.node.Identifier!s}".casefold():
            found.append((visit, await inspector.unit(references)))
        for reference in references:
            node = ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)
            if node in seen or node in _SERVERS_OWN or not _leads_to_tags(reference, visit):
                continue
            if len(seen) > search.limit or visit.depth >= _DEEPEST:
                listing.unfinished.append(printable(visit.path or "/"))
                break
            seen.add(node)
            path, variable = (
                f"{visit.path}/{reference.BrowseName.Name}",
                reference.NodeClass == ua.NodeClass.Variable,
            )
            waiting.append(_Visit(node, path, visit.depth + 1, variable))

    found.sort(key=lambda pair: pair[0].path.casefold())
    tags = await inspector.tags([visit.node for visit, _ in found])
    listing.tags = [Listed(v.node, v.path, unit, tag) for (v, unit), tag in zip(found, tags, strict=True)]
    used = Counter(uri for visit, _ in found if (uri := _uri(visit.node, listing.namespaces)))
    listing.namespace = search.namespace or next((uri for uri, _ in used.most_common(1)), "")
    return listing


def lines(listing: Listing) -> Iterator[str]:
    if not listing.tags:
        return
    rows = [("node", "type", "access", "value", "path")]
    for node, path, unit, tag in listing.tags:
        access = ("r" if tag.readable else "-") + ("w" if tag.writable else "-")
        kind = tag.type + ("[]" if tag.array else "")
        rows.append((_quoted(_node_text(node, listing)), kind, access, _shown(tag, unit), printable(path)))
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    yield f"namespace = {_quoted(listing.namespace)}\n"
    yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


async def _start(inspector: Inspector, search: Search, namespaces: list[str]) -> _Visit:
    if search.under is None:
        return _Visit(ua.NodeId(ua.Int32(ua.ObjectIds.ObjectsFolder)), "", 0, False)
    # Without a site, a bare node id may lie in any namespace; the server's own come last.
    for namespace in [search.namespace] if search.namespace else reversed(namespaces):
        node = (await locate(inspector.client, [search.under], namespace))[search.under]
        if isinstance(node, ua.NodeId) and (tag := (await inspector.tags([node]))[0]).exists:
            path = search.under.rstrip("/") if search.under.startswith("/") else "."
            return _Visit(node, path, 0, not tag.absent)
    raise BadInput(f"--under {search.under}: is not on the server; copy a path from the whole listing")


def _leads_to_tags(reference: ua.ReferenceDescription, parent: _Visit) -> bool:
    """The properties of a variable only describe it."""
    return (
        reference.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)
        and not getattr(reference.NodeId, "ServerIndex", 0)
        and not (parent.variable and reference.ReferenceTypeId == _PROPERTY)
    )


def _uri(node: ua.NodeId, namespaces: list[str]) -> str | None:
    return namespaces[node.NamespaceIndex] if node.NamespaceIndex < len(namespaces) else None


def _node_text(node: ua.NodeId, listing: Listing) -> str:
    identifier, uri = node.Identifier, _uri(node, listing.namespaces)
    if isinstance(identifier, bytes):
        text = f"b={base64.b64encode(identifier).decode()}"
    else:
        kind = "g" if isinstance(identifier, uuid.UUID) else "i" if isinstance(identifier, int) else "s"
        text = f"{kind}={identifier}"
    if uri == listing.namespace:
        return text
    return f"nsu={uri};{text}" if uri and ";" not in uri else f"ns={node.NamespaceIndex};{text}"


def _quoted(text: str) -> str:
    """As a TOML string. Siemens node ids are full of double quotes, which single ones leave readable."""
    if ('"' in text or "\\" in text) and "'" not in text and text.isprintable():
        return f"'{text}'"
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _shown(tag: Tag, unit: str) -> str:
    value = tag.value
    if isinstance(value, list):
        text = f"{len(value)} values"
    else:
        text = (
            f"{value:.7g}"
            if isinstance(value, float)
            else ""
            if value is None
            else printable(str(value)[:200])
        )
    text = text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
    return " ".join(filter(None, [text, unit[:20], "" if tag.status == "Good" else f"({tag.status})"]))
