"""The uncertain states in which an error stays, whatever the readings, at the usual inputs."""

import numpy as np

from estimators.analysis.linear import SLOWEST_DECAY, Linear, linearisations, unknowns
from estimators.interface import Mask
from estimators.models.system import System

_WEAKEST_LINK, _PLAIN_ABOVE = 1e-5, 1e-3


def undetectable(system: System) -> Mask:
    found, shown = np.zeros(len(system.states), dtype=bool), [system.states[0].name]
    if any(_plainly_detectable(linear.of(unknowns(system))) for linear in linearisations(system, shown)):
        return found
    from estimators.analysis.observability import at_best  # SciPy would cost every daemon time and memory

    if best := at_best(system, shown):
        found[best[2]] = ~best[0].detectable
    return np.asarray(found & (system.initial_variance + system.noise_variance > 0))


def _plainly_detectable(linear: Linear) -> bool:
    """The test of Popov, Belevitch and Hautus on each lasting mode, with a wide margin."""
    values = np.linalg.eigvals(linear.rates)
    for value in np.unique(values[values.real > -SLOWEST_DECAY]):
        rows = np.vstack([linear.rates - value * np.eye(len(values)), linear.sees])
        rows /= np.fmax(np.linalg.norm(rows, axis=1), _WEAKEST_LINK)[:, None]
        if np.linalg.svd(rows, compute_uv=False)[-1] < _PLAIN_ABOVE:
            return False
    return True
