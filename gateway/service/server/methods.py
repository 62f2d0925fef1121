"""The operators' methods: their nodes, and their arguments."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from asyncua import Node, ua

from gateway.service.server.messages import status

OBJECT = "Operator"
_Type = ua.VariantType
_ACCEPTED: dict[ua.VariantType, tuple[type, ...]] = {
    _Type.String: (str, type(None)),
    _Type.Boolean: (bool,),
    _Type.Double: (float, int),
    _Type.DateTime: (datetime,),
}


class Refused(Exception):
    """With the name of an OPC UA status code, and the position of the argument that is at fault."""

    def __init__(self, code: str, why: str, argument: int | None = None) -> None:
        super().__init__(why)
        self.code, self.argument = code, argument


class Commands(Protocol):
    """Each returns once the action is in the audit trail, or raises `Refused`."""

    async def reset(self, who: str) -> None: ...
    async def set_out_of_service(self, who: str, sensor: str, out: bool) -> None: ...
    async def enter_lab_result(self, who: str, lab: str, value: float, taken: datetime) -> None: ...
    async def select_profile(self, who: str, profile: str) -> None: ...


class _Method(NamedTuple):
    action: Callable[..., Awaitable[None]]
    arguments: list[tuple[str, ua.VariantType, str]]


class Methods:
    def __init__(self, commands: Commands, refused: Callable[[str, str, str], None]) -> None:
        """`refused` is told who, which method, and why."""
        self._refused = refused
        self._methods = {
            "Reset": _Method(commands.reset, []),
            "SetOutOfService": _Method(
                commands.set_out_of_service,
                [("Sensor", _Type.String, "Its name"), ("Out", _Type.Boolean, "False puts it back")],
            ),
            "EnterLabResult": _Method(
                commands.enter_lab_result,
                [
                    ("Lab", _Type.String, "Its name in the site file"),
                    ("Value", _Type.Double, "In the lab's unit"),
                    ("Taken", _Type.DateTime, "When the sample was taken"),
                ],
            ),
            "SelectProfile": _Method(commands.select_profile, [("Profile", _Type.String, "Empty for none")]),
        }
        self._names: dict[ua.NodeId, str] = {}

    async def create_nodes(self, root: Node) -> None:
        index = root.nodeid.NamespaceIndex
        holder = await root.add_object(ua.NodeId(ua.String(OBJECT), index), ua.QualifiedName(OBJECT, index))
        for name, method in self._methods.items():
            arguments = [
                ua.Argument(label, ua.NodeId(kind.value), -1, [], ua.LocalizedText(text))  # type: ignore[arg-type]
                for label, kind, text in method.arguments
            ]
            node_id = ua.NodeId(ua.String(f"{OBJECT}.{name}"), index)
            await holder.add_method(node_id, ua.QualifiedName(name, index), method.action, arguments, [])
            self._names[node_id] = name

    async def call(self, wanted: ua.CallMethodRequest, who: str, *, operator: bool) -> ua.CallMethodResult:
        if (name := self._names.get(wanted.MethodId)) is None:
            return ua.CallMethodResult(status("BadMethodInvalid"))
        method, given = self._methods[name], [argument.Value for argument in wanted.InputArguments or []]
        try:
            if not operator:
                raise Refused("BadUserAccessDenied", "it needs the operator role")
            await method.action(who, *_checked(given, method))
        except Refused as refusal:
            self._refused(who, name, str(refusal))
            if refusal.argument is None:
                return ua.CallMethodResult(status(refusal.code))
            each = [status(refusal.code if n == refusal.argument else "Good") for n in range(len(given))]
            return ua.CallMethodResult(status("BadInvalidArgument"), each)
        return ua.CallMethodResult()


def _checked(given: list[Any], method: _Method) -> list[Any]:
    if len(given) != len(method.arguments):
        code = "BadArgumentsMissing" if len(given) < len(method.arguments) else "BadTooManyArguments"
        raise Refused(code, f"it takes {', '.join(name for name, *_ in method.arguments) or 'no arguments'}")
    for position, (value, (name, kind, _)) in enumerate(zip(given, method.arguments, strict=True)):
        if type(value) not in _ACCEPTED[kind]:
            raise Refused("BadTypeMismatch", f"{name} must be a {kind.name}", position)
    return ["" if value is None else value for value in given]
