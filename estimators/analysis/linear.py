"""A system linearised at its usual point, with each state in its typical size and each reading in sigmas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.interface import Array, Mask
from estimators.models.system import System, with_jacobian

SLOWEST_DECAY = 1e-7  # per period

_PERIODS_ON = 30


@dataclass(frozen=True)
class Linear:
    """dx/dt = rates x,  readings = sees x,  outputs = shows x, with time in periods."""

    rates: Array
    sees: Array
    shows: Array

    def of(self, states: Mask) -> "Linear":
        """With the others known exactly."""
        return Linear(self.rates[np.ix_(states, states)], self.sees[:, states], self.shows[:, states])


def unknowns(system: System) -> Mask:
    """A bias that can only jump is zero until then, and is left out."""
    return np.asarray(~system.offsets.any(axis=0) | (system.initial_variance + system.noise_variance > 0))


def triangle(rows: Array) -> Array:
    """At most a square of rows that hold the same information."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def linearisations(system: System, outputs: Sequence[str]) -> list[Linear]:
    """At the start, and a little later at the same inputs, as a plant at rest hides some parameters.

    A point at which the equations are not finite is left out.
    """
    inputs, later = system.usual_inputs, system.usual_state
    for _ in range(_PERIODS_ON):
        moved = system.advance(later, inputs, system.period).full().ravel()
        later = np.clip(moved, system.lower, system.upper)
    functions = [with_jacobian("linear", f) for f in (system.rate, system.expected, system.select(outputs))]
    found = []
    for state in (system.usual_state, later):
        rates, sees, shows = (f(state, inputs)[1].full().T * system.scale for f in functions)
        if all(np.isfinite(part).all() for part in (state, rates, sees, shows)):
            rates *= system.period / system.scale[:, None]
            found.append(Linear(rates, sees / system.sigmas[:, None], shows))
    return found
