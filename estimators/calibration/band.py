"""Widens the process noise until the band also holds far ahead, and where the model is at its worst.

The likelihood looks one reading ahead and at the bulk of the data. A wrong model errs to one side for long,
and much more in some places than in others.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from estimators.calibration.noise import Z95
from estimators.calibration.predictor import Key, Predictor, Values
from estimators.interface import Array, Mask

AHEAD = 50  # samples
WIDEST = 100.0
FAULTY_BEYOND = 4.0  # standard deviations
_SHIFTS = 4
_ENOUGH = 0.93  # of the readings, within the 95 % band
_RARE, _ALARMING = 0.005, 2.5  # so few pairs of successive innovations may lie that far to one side
_FEWEST = 8  # readings
_ROUNDS = 12


@dataclass(frozen=True)
class Widened:
    values: dict[Key, float]
    factors: dict[Key, float]
    """On each noise that was raised."""


def band_need(far: Array, near: Array, *, flagged: bool = True) -> float:
    """The factor by which a band is too narrow, given the standardised errors far ahead and, in their order,
    one reading ahead. A sensor that can be `flagged` must also seldom lie far to one side."""
    need = max(float(np.quantile(np.abs(part), _ENOUGH)) for part in (far, near)) / Z95
    return max(need, float(np.quantile(_pairs(near), 1 - _RARE)) / _ALARMING) if flagged else need


def shortfalls(predictor: Predictor, values: Values, references: Collection[int]) -> tuple[Array, Array]:
    """For each sensor, the factor by which its band is too narrow, and that band's median variance.

    References are never taken in, since the running estimator has none.
    """
    samples, sensors = predictor.read.shape
    unseen = np.isin(np.arange(sensors), list(references)) & predictor.read
    near = predictor.run(values, unseen)
    drifting = np.array([sensor.may_drift or sensor.may_shift for sensor in predictor.system.sensors])
    faulty = (np.abs(near.scores) > FAULTY_BEYOND) & (drifting | ~_repeated(near.scores, FAULTY_BEYOND / 2)) & ~unseen
    since = np.concatenate([np.arange(count) for count in np.diff(predictor.edges)])
    scores, variances = [], []
    for shift in range(_SHIFTS):
        blind = (since + shift * 2 * AHEAD // _SHIFTS) % (2 * AHEAD) >= AHEAD
        blind = (blind & (since >= AHEAD // 2))[:, None] & np.ones(sensors, dtype=bool)
        far = predictor.run(values, blind | unseen | faulty)
        scores.append(np.where(blind & ~faulty, np.abs(far.scores), np.nan))
        variances.append(np.where(blind, far.variances, np.nan))
    needs, spreads = np.zeros(sensors), np.ones(sensors)
    for index in range(sensors):
        ahead, own = (_finite(np.array(table)[:, :, index]) for table in (scores, variances))
        if len(ahead) >= 2 * _FEWEST:
            close = _finite(np.where(faulty, np.nan, near.scores)[:, index])
            needs[index] = band_need(ahead, close, flagged=index not in references)
            spreads[index] = np.median(own)
    return needs, spreads


def widened(
    predictor: Predictor,
    values: Values,
    noises: Collection[Key],
    references: Collection[int] = (),
    on_iteration: Callable[[], None] = lambda: None,
) -> Widened:
    """Each noise rises by as much as it bears on the bands that are too narrow."""
    factors, shares = dict.fromkeys(noises, 1.0), None
    for _ in range(_ROUNDS):
        on_iteration()
        raised = dict(values) | {key: values[key] * factor for key, factor in factors.items()}
        needs, spreads = shortfalls(predictor, raised, references)
        if needs.max() <= 1 or not noises:
            break
        if shares is None:
            doubled = [shortfalls(predictor, raised | {key: 1.4 * raised[key]}, references)[1] for key in noises]
            shares = np.clip(np.array(doubled) / spreads - 1, 0, None)
            # A band that is nearly all the sensor's own noise cannot be mended this way.
            shares = shares / np.fmax(shares.max(axis=0), 0.02)
        for key, share in zip(noises, shares, strict=True):
            factors[key] = min(factors[key] * float((np.where(needs > 1, 1.05 * needs, 1.0) ** share).max()), WIDEST)
    raised = dict(values) | {key: values[key] * factor for key, factor in factors.items()}
    return Widened(raised, {key: factor for key, factor in factors.items() if factor > 1.05})


def _finite(values: Array) -> Array:
    return np.asarray(values[np.isfinite(values)])


def _pairs(scores: Array) -> Array:
    """For each two in a row that lie to one side, the size of the smaller."""
    return np.asarray(np.minimum(np.abs(scores[1:]), np.abs(scores[:-1])) * (scores[1:] * scores[:-1] > 0))


def _repeated(scores: Array, size: float) -> Mask:
    """Where a sensor's reading before or after lies that far to the same side."""
    found = np.zeros(scores.shape, dtype=bool)
    for index, column in enumerate(scores.T):
        rows = np.flatnonzero(np.isfinite(column))
        both = _pairs(column[rows]) > size
        found[rows[1:][both], index] = found[rows[:-1][both], index] = True
    return found
