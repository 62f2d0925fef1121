"""Which sensors stand behind each output."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from estimators.interface import Mask
from estimators.models.system import System


class SensorCoverage:
    """An output is backed while each of its groups of sensors has a trusted member.

    An output that sensors measure directly has one group: those sensors. Any other has a group for each state
    that it depends on: the sensors which that state reaches in the fewest links of the equations, or all
    sensors if it reaches none.
    """

    def __init__(self, system: System, outputs: Sequence[str]) -> None:
        nearest = _nearest_sensors(_dependence(system.rate), _dependence(system.expected))
        self._groups: list[Mask] = []
        for output, states in zip(outputs, _dependence(system.select(outputs)), strict=True):
            direct = np.array([[name == output for name in system.measured]])
            self._groups.append(direct if direct.any() else np.unique(nearest[states], axis=0))
        parameters = _dependence(system.select(outputs))[:, len(system.model.states) :]
        self.parametric: Mask = np.asarray(parameters.any(axis=1))
        """The outputs that are, or are computed from, an estimated parameter."""
        self._last: tuple[bytes, list[bool]] = (b"", [])

    def backed(self, trusted: Mask) -> list[bool]:
        """For each output, whether the trusted sensors are enough."""
        if trusted.tobytes() != self._last[0]:
            backed = [bool((groups & trusted).any(axis=1).all()) for groups in self._groups]
            self._last = (trusted.tobytes(), backed)
        return self._last[1]


def _dependence(function: ca.Function) -> Mask:
    """[i, j] says whether result i depends on state j."""
    return np.asarray(ca.DM(function.jac_sparsity(0, 0), 1).full() > 0)


def _nearest_sensors(links: Mask, sees: Mask) -> Mask:
    """[state, sensor]"""
    nearest, reached = np.zeros_like(sees.T), sees
    while True:
        open_states = ~nearest.any(axis=1)
        nearest[open_states] = reached.T[open_states]
        wider = reached | (reached @ links)
        if (wider == reached).all():
            nearest[~nearest.any(axis=1)] = True
            return nearest
        reached = wider
