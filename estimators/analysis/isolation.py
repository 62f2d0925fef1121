"""Which sensor faults show, and which can be told apart, by the trace that each leaves in a Kalman filter.

A fault of size f adds f g to the filter's whitened innovations. It shows once f |g| stands out from unit
noise, and two faults look alike if their g are nearly parallel: the generalised likelihood ratio test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from estimators.analysis.linear import Linear, triangle
from estimators.interface import Array
from estimators.models.system import System

STEP_SAMPLES, OFFSET_SAMPLES = 60, 300
HIDDEN_ABOVE = 100.0  # sigmas of the sensor

_STANDS_OUT = 4.0  # standard deviations
_ALIKE_BELOW = 0.1  # the sine of the angle: telling them apart takes ten times the size that shows
_UNKNOWN_START = 1e3  # times a state's size
_MOST_ROWS = 2000


@dataclass(frozen=True)
class Visibility:
    least: float
    """The smallest size that shows, in sigmas; infinite if it is hidden."""
    like_sensors: list[str]
    like_jumps: list[str]
    """The states and parameters whose jump leaves the same trace."""


@dataclass(frozen=True)
class SensorFaults:
    step: Visibility
    """A sudden bias, once the filter has settled."""
    offset: Visibility
    """A bias that was there from the start, or crept in, so that only other sensors can contradict it."""


@np.errstate(all="ignore")
def sensor_faults(system: System, linear: Linear) -> dict[str, SensorFaults]:
    """Raises ValueError if the model is so unstable that the filter overflows."""
    size, count = len(system.states), len(system.sensors)
    start = np.diag(system.initial_variance / system.scale**2)
    traces, settled = _traces(system, linear, start, OFFSET_SAMPLES)
    # Whatever a different start would explain is no evidence of an offset.
    uncertain = np.flatnonzero(system.initial_variance)
    prior = np.eye(len(uncertain), len(uncertain) + count) / _UNKNOWN_START
    stacked = np.vstack([traces[:, [*(count + uncertain), *range(count)]], prior])
    offsets = triangle(stacked)[len(uncertain) :, len(uncertain) :]

    jumps = [index for index in range(size) if system.states[index].jump]
    steps = _traces(system, linear, settled, STEP_SAMPLES)[0][:, [*range(count), *(count + j for j in jumps)]]
    sensors, jumping = [s.name for s in system.sensors], [system.states[j].name for j in jumps]
    # A jump is a rival only if one of a plausible size shows at all.
    sizes = np.array([system.states[j].jump / system.scale[j] for j in jumps])
    return {
        name: SensorFaults(
            _visibility(steps, index, sensors, jumping, sizes),
            _visibility(offsets, index, sensors, [], np.zeros(0)),
        )
        for index, name in enumerate(sensors)
    }


def _traces(system: System, linear: Linear, covariance: Array, samples: int) -> tuple[Array, Array]:
    """A column for a bias of each sensor and for a jump of each state, and the covariance at the end."""
    sees, (count, size) = linear.sees, linear.sees.shape
    step, noise = linalg.expm(linear.rates), np.diag(system.noise_variance / system.scale**2)
    biases, errors = np.eye(count, count + size), np.eye(size, count + size, count)
    rows = np.zeros((0, count + size))
    for _ in range(samples):
        spread = np.linalg.cholesky(sees @ covariance @ sees.T + np.eye(count))
        gain = linalg.cho_solve((spread, True), sees @ covariance).T
        innovations = biases + sees @ errors
        rows = np.vstack([rows, linalg.solve_triangular(spread, innovations, lower=True)])
        if len(rows) > _MOST_ROWS:
            rows = triangle(rows)
        errors, kept = step @ (errors - gain @ innovations), np.eye(size) - gain @ sees
        covariance = step @ (kept @ covariance @ kept.T + gain @ gain.T) @ step.T + noise
    return rows, covariance


def _visibility(
    traces: Array, index: int, sensors: list[str], jumping: list[str], sizes: Array
) -> Visibility:
    strengths = np.linalg.norm(traces, axis=0)
    shows = strengths * np.concatenate([np.full(len(sensors), HIDDEN_ABOVE), 3 * sizes]) > _STANDS_OUT
    if not shows[index]:
        return Visibility(np.inf, [], [])
    cosines = traces[:, index] @ traces / (strengths[index] * strengths)
    alike = shows & (1 - cosines**2 < _ALIKE_BELOW**2)
    alike[index] = False
    return Visibility(
        float(_STANDS_OUT / strengths[index]),
        [name for name, same in zip(sensors, alike, strict=False) if same],
        [name for name, same in zip(jumping, alike[len(sensors) :], strict=True) if same],
    )
