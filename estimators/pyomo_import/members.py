"""Gathers the members of Pyomo's components into series over time, under names that a site file can use."""

import re
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyomo

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,63}")


class Unsupported(ValueError):
    """Its text goes on from the name of a component, and ends with the remedy."""


@dataclass
class Series:
    """One scalar quantity or equation, such as `C[t, 'A']`, which is named `C_A`."""

    name: str
    component: Any
    members: dict[float | None, Any] = field(default_factory=dict)
    """By time. One that is not indexed by time has the key None."""

    @property
    def timed(self) -> bool:
        return None not in self.members

    @property
    def first(self) -> Any:
        return next(iter(self.members.values()))

    @property
    def last(self) -> Any:
        return next(reversed(self.members.values()))

    @property
    def usable_name(self) -> bool:
        return _NAME.fullmatch(self.name) is not None


def series_of(model: Any, kind: Any, clock: Any) -> list[Series]:
    """Without deactivated constraints, and without immutable Params, which are mere numbers by now."""
    found: dict[tuple[Any, ...], Series] = {}
    for component in model.component_objects(kind, active=True if kind is pyomo.Constraint else None):
        if not getattr(component, "mutable", True):
            continue
        lone_parameter = kind is pyomo.Param and not component.is_indexed()  # empty until it has a value
        for member in [component] if lone_parameter else component.values():
            if not member.active:
                continue
            steps, moment = _address(member, model, clock)
            name = "_".join(re.sub(r"[^A-Za-z0-9_]", "_", str(step)) for step in steps)
            found.setdefault(steps, Series(name, component)).members[moment] = member
    for series in found.values():
        series.members = dict(sorted(series.members.items(), key=lambda item: item[0] or 0.0))
    return list(found.values())


def _address(member: Any, model: Any, clock: Any) -> tuple[tuple[Any, ...], float | None]:
    """The names and indexes from the model down to a member, without the time; and that time."""
    steps: list[Any] = []
    moment = None
    while member is not model:
        component, indexes = member.parent_component(), []
        if component.is_indexed():
            index, position = member.index(), 0
            indexes = list(index) if isinstance(index, tuple) else [index]
            for subset in component.index_set().subsets(expand_all_set_operators=False):
                if subset is clock:
                    if moment is not None:
                        raise Unsupported(f"{component.name} is indexed by time twice; index it once")
                    moment = indexes.pop(position)
                else:
                    position += subset.dimen if isinstance(subset.dimen, int) else 1
        steps[:0] = [component.local_name, *indexes]
        member = member.parent_block()
    return tuple(steps), moment
