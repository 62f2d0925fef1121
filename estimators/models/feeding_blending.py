"""Screw feeders and blenders of stirred compartments in series: Liu et al. (2018), equations 7 to 11.

Constants are in kg, s and rpm, as in the paper's Table 2. Flows are shown in kg/h.
"""

import graphlib
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from estimators.interface import Expression
from estimators.models.expressions import suggestion
from estimators.models.model import Model, ModelBuilder, ModelError, Refill, Variable

_SECONDS_PER_HOUR = 3600.0
_NON_NEGATIVE = (0.0, math.inf)
_FRACTION = (0.0, 1.0)
_HEEL = 0.005  # of a hopper; below it the flow tapers off, so that the mass stays positive
_LEAST_MIXED = 0.1  # of a compartment; keeps an empty one from mixing infinitely fast
_NO_FLOW = 1e-12  # kg/s


@dataclass(frozen=True)
class Feeder:
    capacity: float
    into: str | None = None
    concentration: float = 0.0
    alpha: float = 1.11e-5
    beta: float = 0.5
    gamma: float = -0.25
    standard_speed: float = 1.0
    mass_noise: float = 1e-5
    refill_sigma: float = 0.01
    refill_settle: float = 3.0


@dataclass(frozen=True)
class Blender:
    compartments: int = 3
    into: str | None = None
    holdup: float = 0.02
    alpha: float = 2.78e-3
    beta: float = 1.0
    gamma: float = 1.5
    standard_speed: float = 100.0
    mass_noise: float = 2e-6
    concentration_noise: float = 1e-5
    mass_sigma: float | None = None
    concentration_sigma: float = 0.05


class _Stream(NamedTuple):
    """Flows in kg/s, now and once everything upstream has settled."""

    total: Expression
    key_component: Expression
    settled_total: Expression
    settled_key_component: Expression


def feeding_blending(
    feeders: Mapping[str, Feeder], blenders: Mapping[str, Blender], inputs: Collection[str] = ()
) -> Model:
    """The line's model. `inputs` are the site's; a feeder has a refill signal only if they name one."""
    line = _Line(inputs)
    order = _downstream_order(feeders, blenders)
    inlets: defaultdict[str | None, list[_Stream]] = defaultdict(list)
    for name, feeder in feeders.items():
        inlets[feeder.into].append(line.add_feeder(name, feeder))
    for name in order:
        merged = _Stream(*map(sum, zip(*inlets[name], strict=True)))
        inlets[blenders[name].into].append(line.add_blender(name, blenders[name], merged))
    model = replace(line.builder.build(line.outputs), stiffness_bounded=True)
    return replace(model, refills=tuple(line.refills), holdups=tuple(line.holdups))


def _downstream_order(feeders: Mapping[str, Feeder], blenders: Mapping[str, Blender]) -> list[str]:
    links = [(f"feeders.{name}", name, feeder.into) for name, feeder in feeders.items()]
    links += [(f"blenders.{name}", name, blender.into) for name, blender in blenders.items()]
    problems = [
        (f"{key}.into", f"{into!r} is not a blender; {suggestion(into, blenders)}")
        for key, _, into in links
        if into is not None and into not in blenders
    ]
    upstream = {name: [source for _, source, into in links if into == name] for name in blenders}
    for name, sources in upstream.items():
        if name in feeders:
            problems.append((f"blenders.{name}", "has the name of a feeder; rename one"))
        if not sources:
            problems.append((f"blenders.{name}", f'is fed by nothing; give a feeder `into = "{name}"`'))
    if problems:
        raise ModelError(problems)
    try:
        return [name for name in graphlib.TopologicalSorter(upstream).static_order() if name in blenders]
    except graphlib.CycleError as error:
        loop = error.args[1]
        message = f"closes a loop ({' -> '.join(loop)}); leave `into` out of the last blender"
        raise ModelError([(f"blenders.{loop[0]}.into", message)]) from None


class _Line:
    def __init__(self, inputs: Collection[str]) -> None:
        self.builder = ModelBuilder()
        self.outputs: list[str] = []
        self.refills: list[Refill] = []
        self.holdups: list[str] = []
        self._inputs = inputs

    def add_feeder(self, name: str, feeder: Feeder) -> _Stream:
        """dM/dt = -F,  F = k alpha (w/w*) (1 + beta M/M* + gamma (M/M*)²), with the feed factor k."""
        builder, full = self.builder, feeder.capacity
        speed = self._speed(name, feeder.standard_speed)
        alpha, beta, gamma = self._constants(name, feeder)
        factor = builder.parameter(Variable(f"feed_factor_{name}", "", 1.0, _NON_NEGATIVE, (0.0, 2.0)))
        hopper = f"M_{name}"
        mass = builder.state(
            Variable(hopper, "kg", full, _NON_NEGATIVE, (0.0, full), full, feeder.mass_noise, hopper)
        )
        fill = mass / full
        taper = ca.fmin(fill / _HEEL, 1)
        flow = factor * alpha * speed * (1 + beta * fill + gamma * fill**2) * taper
        builder.rates[hopper] = -flow
        self._flow(f"F_{name}", flow)
        self.outputs += [f"F_{name}", hopper, f"feed_factor_{name}"]
        if (signal := f"refill_{name}") in self._inputs:
            builder.input(Variable(signal, value=0.0, bounds=_FRACTION, boolean=True))
            self.refills.append(Refill(signal, hopper, full, feeder.refill_sigma, feeder.refill_settle))
        return _Stream(flow, flow * feeder.concentration, flow, flow * feeder.concentration)

    def add_blender(self, name: str, blender: Blender, inlet: _Stream) -> _Stream:
        """For each compartment: dM/dt = F_in - F,  M dC/dt = F_in (C_in - C),
        F = alpha (w/w*)^beta (M/M*)^gamma.
        """
        builder, usual = self.builder, blender.holdup
        speed = self._speed(name, blender.standard_speed)
        alpha, beta, gamma = self._constants(name, blender)
        discharge = alpha * ca.fmax(speed, 1e-12) ** beta
        settled_mass = usual * ca.if_else(speed > 1e-3, (inlet.settled_total / discharge) ** (1 / gamma), 1)
        settled_concentration = inlet.settled_key_component / ca.fmax(inlet.settled_total, _NO_FLOW)

        total, key_component, holdup = inlet.total, inlet.key_component, 0
        self._flow(f"F_{name}_in", total)
        self._fraction(f"C_{name}_in", key_component / ca.fmax(total, _NO_FLOW))
        mass_doubt = (usual / 2 if blender.mass_sigma is None else blender.mass_sigma, blender.mass_noise)
        share_doubt = (blender.concentration_sigma, blender.concentration_noise)
        for number in range(1, blender.compartments + 1):
            m, c = f"M_{name}_{number}", f"C_{name}_{number}"
            mass = builder.state(Variable(m, "kg", None, _NON_NEGATIVE, (0.0, 4 * usual), *mass_doubt))
            concentration = builder.state(Variable(c, "kg/kg", None, _FRACTION, _FRACTION, *share_doubt))
            fill = ca.fmax(mass * (1 / usual), 1e-9)
            outflow = discharge * fill * fill ** (gamma - 1)  # a square root at the paper's 1.5
            self.holdups.append(m)
            builder.rates[m] = total - outflow
            builder.rates[c] = (key_component - total * concentration) / ca.fmax(mass, _LEAST_MIXED * usual)
            builder.settled |= {m: settled_mass, c: settled_concentration}
            total, key_component, holdup = outflow, outflow * concentration, holdup + mass

        self._flow(f"F_{name}_out", total)
        self._fraction(f"C_{name}_out", concentration)
        builder.derive(Variable(f"M_{name}", "kg", span=(0.0, 4 * usual * blender.compartments)), holdup)
        self.outputs += [f"F_{name}_out", f"C_{name}_out", f"M_{name}"]
        return inlet._replace(total=total, key_component=key_component)

    def _speed(self, name: str, standard: float) -> Expression:
        return ca.fmax(self.builder.input(Variable(f"omega_{name}", "rpm", standard)), 0) / standard

    def _constants(self, name: str, unit: Feeder | Blender) -> tuple[Expression, Expression, Expression]:
        return (
            self.builder.parameter(Variable(f"alpha_{name}", "kg/s", unit.alpha, _NON_NEGATIVE)),
            self.builder.parameter(Variable(f"beta_{name}", "", unit.beta)),
            self.builder.parameter(Variable(f"gamma_{name}", "", unit.gamma)),
        )

    def _flow(self, name: str, flow: Expression) -> None:
        self.builder.derive(Variable(name, "kg/h"), flow * _SECONDS_PER_HOUR)

    def _fraction(self, name: str, fraction: Expression) -> None:
        self.builder.derive(Variable(name, "kg/kg", span=_FRACTION), fraction)
