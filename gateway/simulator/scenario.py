"""Scenario files, format 1: what happens to the simulated plant and its sensors."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from estimators.models.expressions import suggestion
from gateway.errors import BadInput
from gateway.site.documents import Problem, Table, read_document, report, validate
from gateway.site.site import Site, shipped_folder
from gateway.site.values import Duration, Format, Name, NonNegative, Number, PositiveDuration, Text


class _Event(Table):
    at: Duration


class _Lasting(_Event):
    lasts: PositiveDuration | None = None

    def active(self, time: float) -> bool:
        return self.at <= time < self.at + (self.lasts or math.inf)


class Outlier(_Event):
    kind: Literal["outlier"]
    sensor: Name
    size: Number


class Drift(_Event):
    kind: Literal["drift"]
    sensor: Name
    size: Number
    ramp: Duration = 0.0
    hold: Duration | None = None

    def error(self, time: float) -> float:
        def risen(start: float) -> float:
            return min(max((time - start) / self.ramp, 0.0), 1.0) if self.ramp else float(time >= start)

        fallen = 0.0 if self.hold is None else risen(self.at + self.ramp + self.hold)
        return self.size * (risen(self.at) - fallen)


class Dropout(_Lasting):
    kind: Literal["dropout"]
    sensor: Name


class SetPoint(_Event):
    kind: Literal["set_point"]
    input: Name
    value: Number


class Upset(_Lasting):
    kind: Literal["upset"]
    parameter: Name
    factor: Number


class RefillEvent(_Event):
    kind: Literal["refill"]
    hopper: Name
    lasts: PositiveDuration = 10.0


Event = Annotated[Outlier | Drift | Dropout | SetPoint | Upset | RefillEvent, Field(discriminator="kind")]


class Scenario(Table):
    format: Format
    description: Text = ""
    seed: Annotated[int, Field(ge=0)] = 0
    duration: PositiveDuration = 600.0
    noise: NonNegative = 1.0
    wander: dict[Name, NonNegative] = {}
    events: Annotated[list[Event], Field(max_length=1000)] = []


def load_scenario(site: Site, name: str | None) -> Scenario:
    """`name` is a file, one in `scenarios/` beside the site, or a shipped one. None is a quiet plant."""
    if name is None:
        return Scenario(format=1)
    folders = (shipped_folder(), shipped_folder() / "studies", site.path.parent)
    known = {path.stem: path for folder in folders for path in sorted(folder.glob("scenarios/*.toml"))}
    if name not in known and not name.endswith(".toml") and "/" not in name:
        raise BadInput(f"--scenario {name}: is not a scenario; {suggestion(name, known)}")
    path = known.get(name, Path(name))
    scenario, problems = validate(Scenario, read_document(path))
    if scenario is not None:
        problems += _unknown_names(scenario, site)
    if problems or scenario is None:
        raise report(path, problems)
    return scenario


def _unknown_names(scenario: Scenario, site: Site) -> Iterator[Problem]:
    model = site.system.model
    choices: dict[str, Collection[str]] = {
        "sensor": site.config.sensors,
        "input": site.config.inputs,
        "parameter": [parameter.name for parameter in model.parameters],
        "hopper": [refill.hopper for refill in model.refills],
    }
    for number, event in enumerate(scenario.events, start=1):
        for key, known in choices.items():
            if (name := getattr(event, key, None)) is not None and name not in known:
                yield f"events[{number}].{key}", f"{site.path} has no such {key}; {suggestion(name, known)}"
    movable = [variable.name for variable in model.states + model.parameters]
    for name in scenario.wander:
        if name not in movable:
            yield f"wander.{name}", f"{site.path} has no such state or parameter; {suggestion(name, movable)}"
