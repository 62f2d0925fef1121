"""Ridge regression of the readings on the delayed inputs' responses, and its cross-validation in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from estimators.identification.disturbance import Disturbance, filtered
from estimators.interface import Array, Mask

FOLDS = 5


class Term(NamedTuple):
    input: int
    delay: int
    """In periods."""


@dataclass(frozen=True)
class Record:
    """Stretches one after another, with a row for each sample. All signals are centred and scaled."""

    inputs: Array
    later_inputs: Array
    """Their means over the period that follows."""
    readings: Array
    """NaN where there is none."""
    starts: Mask

    @property
    def read(self) -> Mask:
        return np.isfinite(self.readings)

    def responses(self, feedback: Array, terms: Sequence[Term]) -> Array:
        """To each term with a coefficient of 1. A stretch begins at rest."""
        parts, poles = [], np.array([1.0, *-feedback])
        sources, delays = np.reshape(terms, (-1, 2)).astype(int).T
        for rows in np.split(np.arange(len(self.starts)), np.flatnonzero(self.starts)[1:]):
            later, first = self.later_inputs[rows], self.inputs[rows[0]]
            through = (
                np.vstack([0 * first, signal.lfilter([1.0], poles, later - first, axis=0)])
                + first / poles.sum()
            )
            part = through[np.maximum(np.arange(1, len(rows) + 1)[:, None] - delays, 0), sources]
            parts.append(part + (delays == 0) * (self.inputs[rows] - later)[:, sources])
        return np.vstack(parts)


class Regression:
    """Its columns are the terms, a constant and the readings. A choice is a list of the terms' places."""

    def __init__(self, record: Record, disturbance: Disturbance, terms: Sequence[Term], horizon: int) -> None:
        self.terms = list(terms)
        responses = record.responses(disturbance.feedback, terms)
        columns = np.column_stack([responses, np.ones(len(responses)), np.nan_to_num(record.readings)])
        self.filtered = found = filtered(disturbance, columns, record.read, record.starts, horizon)
        with np.errstate(all="ignore"):
            self.whitened = np.nan_to_num(
                found.innovations / np.sqrt(found.variances)[:, None], posinf=0, neginf=0
            )
            self._log_variances = float(np.log(found.variances).sum())
        # Several poles near 1 leave the filter no precision.
        if not (math.isfinite(self._log_variances) and np.abs(self.whitened).max() < 1e50):
            self.whitened, self._log_variances = np.zeros_like(self.whitened), math.inf
        self.count = len(self.whitened)
        self._folds = np.array_split(np.arange(self.count), FOLDS)
        self._parts = [self.whitened[fold].T @ self.whitened[fold] for fold in self._folds]
        self._gram: Array = np.sum(self._parts, axis=0)

    def coefficients(self, choice: Sequence[int], ridge: float, without: int | None = None) -> Array:
        """Of the choice, and then the constant. One fold may be left out."""
        gram = self._gram if without is None else self._gram - self._parts[without]
        return np.asarray(np.linalg.solve(self._penalised(gram, choice, ridge), gram[[*choice, -2], -1]))

    def cost(self, choice: Sequence[int], ridge: float) -> float:
        """The negative log likelihood with the ridge's penalty, at the best scale of the noise."""
        left = self._gram[-1, -1] - self.coefficients(choice, ridge) @ self._gram[[*choice, -2], -1]
        cost = (
            self.count * math.log(max(left, 1e-13 * self._gram[-1, -1], 1e-300) / self.count)
            + self._log_variances
        ) / 2
        return cost if math.isfinite(cost) else 1e100

    def scores(self, choice: Sequence[int], ridge: float) -> Array:
        return np.asarray(
            self.whitened[:, -1] - self.whitened[:, [*choice, -2]] @ self.coefficients(choice, ridge)
        )

    def held_out_errors(self, choice: Sequence[int], ridge: float) -> Array:
        """Of each reading's forecast, by coefficients that were fitted without its block of time."""
        errors, table = [], self.filtered.forecast_errors[:, [*choice, -2, -1]]
        for number, fold in enumerate(self._folds):
            errors.append(table[fold] @ np.append(-self.coefficients(choice, ridge, number), 1.0))
        return np.concatenate(errors)

    def held_out_scores(self, choice: Sequence[int], ridge: float) -> Array:
        """Those errors over their standard deviations, but for the noise's scale."""
        scores = self.held_out_errors(choice, ridge) / np.sqrt(np.abs(self.filtered.forecast_variances))
        return np.asarray(scores[np.isfinite(scores)])

    def held_out_error(self, choice: Sequence[int], ridge: float) -> float:
        errors = self.held_out_errors(choice, ridge)
        if math.isinf(self._log_variances) or not (errors := errors[~np.isnan(errors)]).size:
            return math.inf
        return math.sqrt(np.mean(np.fmin(np.abs(errors), 1e100) ** 2))

    def _penalised(self, gram: Array, choice: Sequence[int], ridge: float) -> Array:
        own = gram[np.ix_([*choice, -2], [*choice, -2])]
        # The constant is free, so a term's size is that of its variation about it.
        sizes = own.diagonal() - own[-1] ** 2 / (own[-1, -1] + 1e-300)
        return np.asarray(own + np.diag(ridge * np.abs(sizes) + 1e-11 * own.diagonal() + 1e-200))
