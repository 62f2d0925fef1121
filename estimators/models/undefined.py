"""Finds the formula behind a value that is not finite."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from estimators.interface import Array
from estimators.models.graphs import with_jacobian
from estimators.models.system import System

_STEPS_AHEAD = 8


class Undefined:
    def __init__(self, system: System) -> None:
        model, (x, z, u) = system.model, system.equations.sx_in()
        named = dict(zip(model.variables, ca.vertsplit(system.equations(x, z, u)[2]), strict=True))
        derived = [variable.name for variable in model.derived]
        direct = [name for name in derived if not (z.numel() and ca.depends_on(named[name], z))]
        # In this order each depends only on those before it, so the first that is undefined is the cause.
        self._names = [*direct, *(v.name for v in model.algebraics), *(n for n in derived if n not in direct)]
        self._system, self._implicit = system, {variable.name for variable in model.algebraics}
        self._values = with_jacobian("values", system.select(self._names))
        self._rates = with_jacobian("rates", system.rate)

    @np.errstate(all="ignore")
    def cause(self, state: Array, inputs: Array) -> str | None:
        """At this state, or on the way through the next period."""
        for _ in range(_STEPS_AHEAD + 1):
            if found := next(self._causes(state, inputs), None):
                return found
            state = (
                state + self._system.rate(state, inputs).full().ravel() * self._system.period / _STEPS_AHEAD
            )
        return None

    def _causes(self, state: Array, inputs: Array) -> Iterator[str]:
        subjects = [
            *(f"the {'`zero` equation' if n in self._implicit else 'formula'} of {n}" for n in self._names),
            *(
                f"the {'`rate`' if s.timing == 'continuous' else '`next`'} of {s.name}"
                for s in self._system.states
            ),
        ]
        (values, value_slopes), (rates, rate_slopes) = self._values(state, inputs), self._rates(state, inputs)
        for subject, value in zip(subjects, np.r_[values.full().ravel(), rates.full().ravel()], strict=True):
            if not np.isfinite(value):
                yield f"{subject} {'has no root' if '`zero`' in subject else 'is not finite'}"
        for subject, slopes in zip(subjects, np.c_[value_slopes.full(), rate_slopes.full()].T, strict=True):
            if not np.isfinite(slopes).all():
                yield f"{subject} has no finite derivative"
