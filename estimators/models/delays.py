"""Dead time, as discrete states that remember a signal. They start as if it had always been as it is now."""

import math

import casadi as ca

from estimators.interface import Expression
from estimators.models.expressions import FormulaError
from estimators.models.lookup import interpolated
from estimators.models.model import ModelBuilder, Variable

MOST_PERIODS = 280  # leaves room for the model's own states
_FEWEST_PARCELS, _USUAL_PARCELS, _MOST_PARCELS = 8, 60, 140
_MARGIN = 2.0  # a delay that is not a plain number may grow to this many times its usual length
_LENGTH_MARGIN = 1.5
_ROUNDING = 1e-9


class Delays:
    def __init__(self, builder: ModelBuilder, period: float) -> None:
        self._builder, self._period = builder, period
        self._lines: list[tuple[Expression, str, list[Expression]]] = []
        self._belts = 0
        self.longest = 0.0
        """The longest usual delay, in seconds."""

    def delay(self, signal: Expression, seconds: Expression, longest: Expression | None = None) -> Expression:
        """The signal as it was that long ago, in a straight line between two samples."""
        usual = self._usual(seconds, "its time") / self._period
        if longest is not None:
            reach = self._usual(longest, "its longest time") / self._period
        else:
            reach = usual if seconds.is_constant() else max(_MARGIN * usual, usual + 3)
        if not 0 <= usual <= reach <= MOST_PERIODS + _ROUNDING:
            raise FormulaError(
                f"delay() spans {max(usual, reach) if usual >= 0 else usual:g} periods, and may span 0 to "
                f"{MOST_PERIODS}; lengthen `period`, or give its longest time as a third argument"
            )
        self.longest = max(self.longest, usual * self._period)
        past = self._past(signal, math.ceil(reach - _ROUNDING))
        return interpolated(range(len(past)), past, seconds / self._period)

    def transport(
        self, signal: Expression, speed: Expression, length: Expression, parcels: Expression | None = None
    ) -> Expression:
        """What leaves a belt or a pipe in plug flow. `speed` is per second, and nothing moves while it is
        zero.

        Each parcel has a value and the place of its front. A new one begins in each period, unless the newest
        is still so short that the parcels would no longer reach the end.
        """
        distance, step = self._usual(length, "its length"), self._usual(speed, "its speed") * self._period
        reach = distance * (1.0 if length.is_constant() else _LENGTH_MARGIN)
        wanted = math.ceil(min(_MARGIN * reach / step, _USUAL_PARCELS)) if step > 0 else _USUAL_PARCELS
        count = (
            max(wanted, _FEWEST_PARCELS) if parcels is None else round(self._usual(parcels, "its parcels"))
        )
        if not (distance > 0 and 2 <= count <= _MOST_PARCELS):
            raise FormulaError(f"transport() needs a length above 0, and 2 to {_MOST_PARCELS} parcels")
        self._belts += 1
        self.longest = max(self.longest, distance / step * self._period if step > 0 else 0.0)
        builder, name, shortest = self._builder, f"transport{self._belts}", reach / count
        moved = ca.fmax(speed, 0) * self._period
        builder.derive(Variable(f"{name}.inlet"), signal)
        names = [(f"{name}.value{n}", f"{name}.place{n}") for n in range(1, count + 2)]
        for number, (_, place) in enumerate(names, start=1):
            builder.derive(Variable(f"{place}.start"), number * ca.fmax(moved, shortest))
        values = [builder.state(Variable(value, timing="held", copies=f"{name}.inlet")) for value, _ in names]
        places = [
            builder.state(Variable(place, timing="held", copies=f"{place}.start")) for _, place in names
        ]
        full = places[0] >= shortest * (1 - _ROUNDING)
        filling = values[0] + (signal - values[0]) * moved / ca.fmax(places[0] + moved, 1e-100)
        for n, (value, place) in enumerate(names):
            shifted, kept = (values[n - 1], values[n]) if n else (signal, filling)
            builder.rates[value] = ca.if_else(full, shifted, kept) - values[n]
            builder.rates[place] = moved + ca.if_else(full, (places[n - 1] if n else 0) - places[n], 0)
        return interpolated([0, *places], [signal, *values], length)

    def _past(self, signal: Expression, count: int) -> list[Expression]:
        """The signal now, a period ago, and so on. Delays of one signal share their states."""
        builder = self._builder
        line = next((line for line in self._lines if ca.is_equal(line[0], signal, 3)), None)
        if line is None:
            self._lines.append(line := (signal, f"delay{len(self._lines) + 1}", [signal]))
            builder.derive(Variable(f"{line[1]}.now"), signal)
        _, name, past = line
        # An input holds through a period, while anything else moves on.
        moving = not builder.is_held(signal)
        for ago in range(len(past), count + 1):
            state = Variable(f"{name}.{ago}", timing="ramped" if moving else "held", copies=f"{name}.now")
            past.append(builder.state(state))
            builder.rates[state.name] = past[-2] - past[-1]
        return past[: count + 1]

    def _usual(self, expression: Expression, what: str) -> float:
        if not math.isfinite(value := self._builder.usual(expression)):
            raise FormulaError(f"a delay needs a finite value for {what} at the `nominal` inputs; check them")
        return value
