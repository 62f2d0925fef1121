"""Our events, as OPC UA has them."""

import uuid

from asyncua import Node, Server, ua
from asyncua.common.event_objects import BaseEvent

from gateway.service.monitoring.events import Event, Kind


async def create_event_types(server: Server, root: Node) -> None:
    index = root.nodeid.NamespaceIndex
    for notifier in (server.nodes.server, root):
        await notifier.set_event_notifier([ua.EventNotifier.SubscribeToEvents])
    await server.nodes.server.add_reference(root, ua.ObjectIds.HasNotifier)
    for kind in Kind:
        type_id = _type_id(kind, index)
        name = ua.QualifiedName(str(type_id.Identifier), index)
        node = await server.nodes.base_event_type.add_object_type(type_id, name)
        await node.add_property(ua.NodeId(ua.String(f"{name.Name}.Active"), index), f"{index}:Active", True)


def opc_event(event: Event, root: ua.NodeId) -> BaseEvent:
    made = BaseEvent(root, event.message, event.severity)  # type: ignore[no-untyped-call]
    made.add_property("Active", event.active, ua.VariantType.Boolean)
    vars(made).update(
        EventId=uuid.uuid4().bytes,
        EventType=_type_id(event.kind, root.NamespaceIndex),
        SourceName=event.subject,
        Time=event.time,
        ReceiveTime=event.time,
    )
    return made


def _type_id(kind: Kind, index: ua.Int16) -> ua.NodeId:
    return ua.NodeId(ua.String(f"{kind.value[0]}EventType"), index)
