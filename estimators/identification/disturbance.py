"""The poles and the noise of a linear model, and the Kalman filter that they make.

    A(q) x = B(q) u + e          y = x + offset + v

e and v are white, and the offset is a random walk. Without v and that walk this is an ARX model, and without
e an output-error model. Given A, the response to each delayed input is known but for its coefficient. One
filter, run on those responses as on y, whitens them all alike, however sparse the readings are. What is left
is linear regression.
"""

import functools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import linalg

from estimators.interface import Array, Mask
from estimators.native.buffers import Evaluator

_CHUNK = 100  # samples in one call
_UNREST = 1e3  # times the noise's variance, since a stretch need not begin at rest


@dataclass(frozen=True)
class Disturbance:
    """Its variances are per period, on a scale that the regression finds."""

    feedback: Array
    """x is these times its last values, and so on."""
    process: float
    sensor: float
    drift: float

    @classmethod
    def at(cls, point: Array) -> "Disturbance":
        """The point has the artanh of partial autocorrelations, so it is always stable, and then the logs of
        the two other variances over that of e."""
        feedback = np.zeros(0)
        for partial in np.tanh(point[:-2]):
            feedback = np.append(feedback - partial * feedback[::-1], partial)
        return cls(feedback, 1.0, math.exp(point[-2]), math.exp(point[-1]))

    @functools.cached_property
    def transition(self) -> Array:
        """Of x, its past values, and the offset."""
        return np.asarray(linalg.block_diag(linalg.companion([1.0, *-self.feedback]), 1.0))

    @functools.cached_property
    def spread(self) -> Array:
        """The covariance of x and its past values, for a unit variance of e."""
        order = len(self.feedback)
        step = self.transition[:order, :order]
        return np.asarray(
            np.linalg.solve(np.eye(order**2) - np.kron(step, step), np.eye(order**2)[0]).reshape(order, order)
        )


@dataclass(frozen=True)
class Filtered:
    """A row for each reading."""

    innovations: Array
    variances: Array
    forecast_errors: Array
    forecast_variances: Array
    """From what was known `horizon` periods before."""


@np.errstate(all="ignore")
def filtered(disturbance: Disturbance, columns: Array, read: Mask, starts: Mask, horizon: int) -> Filtered:
    """`columns` has a row for each sample. The filter begins anew at each of the `starts`."""
    step, (count, width) = disturbance.transition, columns.shape
    size = len(step)
    row, noise = np.eye(size)[0] + np.eye(size)[-1], np.zeros(size)
    noise[[0, -1]] = disturbance.process, disturbance.drift
    unrest = _UNREST * (disturbance.sensor + disturbance.process * disturbance.spread[0, 0])
    first = linalg.block_diag(
        disturbance.process * disturbance.spread + unrest, disturbance.drift * count / 4
    )
    ahead, gained = row, disturbance.sensor
    for _ in range(horizon):
        ahead, gained = ahead @ step, gained + float(ahead**2 @ noise)
    fixed = np.concatenate([step.T.ravel(), noise, first.ravel(), ahead, [disturbance.sensor]])

    rows = np.pad(np.column_stack([read, starts, columns]), ((0, -count % _CHUNK), (0, 0)))
    advance, carried, found = (
        _chunk(size, width),
        np.zeros(size * (size + width)),
        np.empty((len(rows), 2 * width + 2)),
    )
    for at in range(0, count, _CHUNK):
        course, found[at : at + _CHUNK] = advance(carried, rows[at : at + _CHUNK], fixed)
        carried = course[-1]
    now = np.flatnonzero(read)
    begins = np.maximum.accumulate(np.where(starts, np.arange(count), 0))[now]
    since = now - now[np.searchsorted(now, begins)]  # its stretch's first reading
    then = np.where((since >= horizon)[:, None], found[np.maximum(now - horizon, 0), width + 1 :], np.nan)
    return Filtered(found[now, :width], found[now, width], columns[now] - then[:, :-1], then[:, -1] + gained)


@functools.lru_cache(maxsize=8)
def _chunk(size: int, width: int) -> Evaluator:
    carried, data = ca.MX.sym("carried", size * (size + width)), ca.MX.sym("data", 2 + width)
    fixed = ca.MX.sym("fixed", 2 * size * (size + 1) + 1)
    step, noise, first, ahead, sensor = ca.vertsplit(
        fixed, np.cumsum([0, size**2, size, size**2, size, 1]).tolist()
    )
    step, first = ca.reshape(step, size, size), ca.reshape(first, size, size)
    covariance, means = ca.horzsplit(ca.reshape(carried, size, size + width), [0, size, size + width])
    covariance = data[1] * first + (1 - data[1]) * (step @ covariance @ step.T + ca.diag(noise))
    means = ((1 - data[1]) * step) @ means
    cross = covariance[:, 0] + covariance[:, size - 1]
    variance, innovations = cross[0] + cross[size - 1] + sensor, data[2:].T - means[0, :] - means[size - 1, :]
    gain = data[0] / variance * cross
    covariance, means = covariance - gain @ cross.T, means + gain @ innovations
    results = [
        ca.vec(ca.horzcat((covariance + covariance.T) / 2, means)),
        ca.horzcat(innovations, variance, ahead.T @ means, ca.bilin(covariance, ahead, ahead)).T,
    ]
    one = ca.Function("filter", [carried, data, fixed], list(map(ca.densify, results)))
    return Evaluator(one.mapaccum("chunk", _CHUNK, {"base": -1}))
