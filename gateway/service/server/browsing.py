"""The services that look at the address space. Nothing in it can be written."""

import itertools

from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.server.internal_server import InternalServer
from asyncua.ua import ua_binary

from gateway.service.server import limits
from gateway.service.server.messages import Request, encoded, encoded_list, status


async def read(request: Request, server: InternalServer, *, operator: bool) -> None:
    def value(wanted: ua.ReadValueId) -> ua.DataValue:
        data = server.aspace.read_attribute_value(wanted.NodeId, wanted.AttributeId)
        if wanted.AttributeId == ua.AttributeIds.UserExecutable and data.Value and data.Value.Value:
            return ua.DataValue(ua.Variant(operator and wanted.NodeId.NamespaceIndex > 0))
        return data

    request.read(ua.Double), request.read(ua.UInt32)  # every value is current, and has both timestamps
    await request.answer_each(await request.read_list(ua.ReadValueId), value)


async def write(request: Request, _: InternalServer) -> None:
    await request.answer_each(await request.read_list(ua.WriteValue), lambda _: status("BadUserAccessDenied"))


async def browse(request: Request, server: InternalServer) -> None:
    _, most = request.read(ua.ViewDescription), request.read(ua.UInt32)
    wanted = await request.read_list(ua.BrowseDescription)
    await request.answer_each(wanted, lambda description: _references(request, server, description, most, 0))


async def browse_next(request: Request, server: InternalServer) -> None:
    """A continuation point holds the whole question, so nothing is kept for it."""

    async def go_on(point: bytes | None) -> bytes | ua.BrowseResult:
        try:
            content = Buffer(point or b"")
            most, start = (ua_binary.from_binary(ua.UInt32, content) for _ in range(2))
            description = ua_binary.from_binary(ua.BrowseDescription, content)
        except (NotEnoughData, ua.UaError, ValueError):
            return ua.BrowseResult(status("BadContinuationPointInvalid"))
        return ua.BrowseResult() if release else await _references(request, server, description, most, start)

    release = request.read(ua.Boolean)
    await request.answer_each(await request.read_list(ua.ByteString), go_on)


async def translate(request: Request, server: InternalServer) -> None:
    def follow(path: ua.BrowsePath) -> ua.BrowsePathResult:
        if not path.RelativePath.Elements:
            return ua.BrowsePathResult(status("BadNothingToDo"))
        return server.view_service.translate_browsepaths_to_nodeids([path])[0]

    await request.answer_each(await request.read_list(ua.BrowsePath), follow)


async def register(request: Request, _: InternalServer) -> None:
    request.answer(
        encoded_list([ua_binary.nodeid_to_binary(node) for node in await request.read_list(ua.NodeId)])
    )


async def unregister(request: Request, _: InternalServer) -> None:
    request.answer()


async def _references(
    request: Request, server: InternalServer, wanted: ua.BrowseDescription, most: int, start: int
) -> bytes | ua.BrowseResult:
    if (node := server.aspace.get(wanted.NodeId)) is None:
        return ua.BrowseResult(status("BadNodeIdUnknown"))
    found: list[bytes] = []
    point = None
    for index, reference in itertools.islice(enumerate(node.references), start, None):
        if server.view_service._is_suitable_ref(wanted, reference):
            if len(found) == min(most or limits.REFERENCES, limits.REFERENCES):
                point = most.to_bytes(4, "little") + index.to_bytes(4, "little") + encoded(wanted)
                break
            found.append(encoded(reference))
        await request.share.pause()
    return encoded(status("Good")) + ua_binary.Primitives.Bytes.pack(point) + encoded_list(found)


SERVICES = {
    "Write": write,
    "Browse": browse,
    "BrowseNext": browse_next,
    "TranslateBrowsePathsToNodeIds": translate,
    "RegisterNodes": register,
    "UnregisterNodes": unregister,
}
