"""What a series of residuals says about the noise behind it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from estimators.interface import Array

Z95 = 1.959964
_SLOW_OVER_WHITE = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1000.0)
_MEMORIES = 7
_WHITE_PRIOR = 0.7
_FEWEST_SPARE = 5  # residuals beyond those that the fit has used up


class Interval(NamedTuple):
    """A value, and where the true one lies with 95 % confidence."""

    value: float
    lowest: float
    highest: float


def variances(residuals: Array, absorbed: Array, influence: Array) -> Array:
    """The variance of each column of `influence` times the noise that left these residuals.

    The noise is taken as white plus a first-order lag. A fit soaks up the very part of a slow noise that
    misleads it, so the residuals look whiter than the noise is. Hence each candidate is weighed by its
    restricted likelihood, which disregards the `absorbed` directions, and the result is the variance whose
    95 % interval is that of the weighted mixture.
    """
    count, spare = len(residuals), len(residuals) - absorbed.shape[1]
    if spare < _FEWEST_SPARE or not residuals.any():
        return np.asarray((influence**2).sum(axis=0))
    columns = np.column_stack([absorbed, residuals])
    lags = np.exp(-1 / np.geomspace(1, max(count / 2, 2), _MEMORIES))
    candidates = [(0.0, 0.0), *((lag, slow) for lag in lags for slow in _SLOW_OVER_WHITE)]
    plain = (influence**2).sum(axis=0)
    lagged = {lag: 2 * (influence * _lagged(influence, lag)).sum(axis=0) - plain for lag in (0.0, *lags)}
    scores, spreads = [], []
    for lag, slow in candidates:
        whitened, log_determinant = _whitened(columns, lag, slow)
        pivots = np.maximum(np.abs(np.diagonal(np.linalg.qr(whitened, mode="r"))), 1e-150)
        prior = (1 - _WHITE_PRIOR) / (len(candidates) - 1) if slow else _WHITE_PRIOR
        scores.append(
            math.log(prior) - log_determinant / 2 - np.log(pivots[:-1]).sum() - spare * math.log(pivots[-1])
        )
        spreads.append(pivots[-1] * np.sqrt(np.abs(plain + slow * lagged[lag]) / spare) + 1e-300)
    weights, deviations = special.softmax(scores), np.array(spreads)
    low, high = np.log(deviations.min(axis=0)), np.log(3 * deviations.max(axis=0))
    for _ in range(30):
        middle = (low + high) / 2
        short = weights @ special.stdtr(spare, -np.exp(middle) / deviations) > 0.025
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.asarray((np.exp(high) / Z95) ** 2)


def _lagged(columns: Array, lag: float) -> Array:
    """y[i] = lag y[i - 1] + x[i]."""
    bands = np.array([[1.0], [-lag]]).repeat(len(columns), axis=1)
    return np.asarray(linalg.lapack.dtbtrs(bands, columns, uplo="L")[0])


def _whitened(columns: Array, lag: float, slow: float) -> tuple[Array, float]:
    """Differencing makes the covariance I + slow lag^|i-j| tridiagonal. Also returns its log determinant."""
    differenced = columns.copy()
    differenced[1:] -= lag * columns[:-1]
    bands = np.array([[1 + lag**2 + slow * (1 - lag**2)], [-lag]]).repeat(len(columns), axis=1)
    bands[0, 0] = 1 + slow
    factor = linalg.cholesky_banded(bands, lower=True)
    return linalg.lapack.dtbtrs(factor, differenced, uplo="L")[0], 2 * float(np.log(factor[0]).sum())


def correlation_time(series: Array) -> float:
    """How many of its samples are worth one independent one, by the initial positive sequence of Geyer."""
    if len(series) < 4 or not (centred := series - series.mean()).any():
        return 1.0
    correlation = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(series))) ** 2)
    pairs = correlation[: len(series) // 2 * 2].reshape(-1, 2).sum(axis=1) / correlation[0]
    return max(2 * float(pairs[np.cumprod(pairs > 0) > 0].sum()) - 1, 1.0)
