"""Which states the readings determine, and which of the others at least forget a wrong start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from estimators.analysis.linear import SLOWEST_DECAY, Linear, linearisations, triangle, unknowns
from estimators.interface import Array, Mask
from estimators.models.system import System

WATCHED_SAMPLES = 300

_DOUBLINGS = range(-6, 14)  # of a period: the times over which the response is watched
_STEPS = 8
_LARGEST_GROWTH = 1e4
_RESOLUTION = 1e-8  # a response this much weaker than the strongest is rounding
_DETERMINED_BELOW = 1e-2  # of a state's size
_VAGUE_ABOVE = 0.3


@dataclass(frozen=True)
class Observability:
    observable: Mask
    detectable: Mask
    """Observable, or else any error in it dies away."""
    outputs_detectable: Mask
    vague: Mask
    """Whatever the theory says, `WATCHED_SAMPLES` noisy readings leave much of a wrong start in it."""


@np.errstate(all="ignore")
def observability(linear: Linear) -> Observability:
    """Powers of the transition matrix would lose slow modes beside fast ones, so times double instead."""
    response = _response(linear)
    _, modes, count = linalg.schur(linear.rates, sort=lambda real, _: real > -SLOWEST_DECAY)
    lasting = modes[:, :count]
    unseen, unforgotten = _doubt(response, _RESOLUTION), lasting @ _doubt(response @ lasting, _RESOLUTION)
    return Observability(
        observable=_lengths(unseen) < _DETERMINED_BELOW,
        detectable=_lengths(unforgotten) < _DETERMINED_BELOW,
        outputs_detectable=_lengths(linear.shows @ unforgotten) <= _DETERMINED_BELOW * _lengths(linear.shows),
        vague=_lengths(_left_in_practice(linear)) > _VAGUE_ABOVE,
    )


def at_best(system: System, outputs: Sequence[str]) -> tuple[Observability, Linear, Mask] | None:
    """At the better of the usual points, with that linearisation and the states that are judged.

    None if there are no finite derivatives.
    """
    unknown = unknowns(system)
    judged = [
        (observability(linear.of(unknown)), linear, unknown) for linear in linearisations(system, outputs)
    ]
    return max(
        reversed(judged), key=lambda one: (one[0].detectable.sum(), one[0].observable.sum()), default=None
    )


def unseen_modes(linear: Linear) -> int:
    """The rank test of Popov, Belevitch and Hautus: at how many eigenvalues λ [A - λI; C] lacks full rank.

    Each row is scaled to unit length first, or the fastest state would set the tolerance for all.
    """
    size, count = len(linear.rates), 0
    for value in np.linalg.eigvals(linear.rates):
        if value.imag >= 0:
            lengths = np.r_[_lengths(linear.rates) + abs(value), _lengths(linear.sees)]
            rows = np.vstack(
                [linear.rates - (value if value.imag else value.real) * np.eye(size), linear.sees]
            )
            lacking = np.linalg.matrix_rank(rows / np.fmax(lengths, 1e-300)[:, None]) < size
            count += int(lacking) * (2 if value.imag else 1)
    return count


def _response(linear: Linear) -> Array:
    """The triangular factor of the readings' response to each state, over all those times."""
    sees = linear.sees / np.fmax(_lengths(linear.sees), 1e-300)[:, None]
    response = sees
    for doubling in _DOUBLINGS:
        step, rows = linalg.expm(linear.rates * 2.0**doubling), [response]
        latest = sees
        for _ in range(_STEPS):
            latest = latest @ step
            if not (_lengths(latest) < _LARGEST_GROWTH).all():
                break
            rows.append(latest / np.fmax(_lengths(latest), 1.0)[:, None])
        response = triangle(np.vstack(rows))
    return np.asarray(response)


def _left_in_practice(linear: Linear) -> Array:
    step, moved, rows = linalg.expm(linear.rates), np.eye(len(linear.rates)), linear.sees
    for _ in range(WATCHED_SAMPLES):
        if not (np.abs(further := step @ moved) < _LARGEST_GROWTH).all():
            break
        moved, rows = further, np.vstack([rows, linear.sees @ further])
        rows = triangle(rows) if len(rows) > 4 * len(step) else rows
    return moved @ _doubt(rows, 1.0)


def _doubt(response: Array, noise: float) -> Array:
    """A root of the covariance that is left of a unit one, once the response is read with this noise."""
    size = response.shape[1]
    if not size:
        return np.zeros((0, 0))
    _, strengths, directions = np.linalg.svd(
        np.vstack([response, np.zeros((size, size))]), full_matrices=False
    )
    return np.asarray(directions.T * noise / np.hypot(strengths, noise))


def _lengths(rows: Array) -> Array:
    return np.asarray(np.linalg.norm(rows, axis=1))
