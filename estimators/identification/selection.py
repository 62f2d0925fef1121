"""Chooses the order, the inputs and their delays, and the noise, for one output."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from estimators.calibration.band import AHEAD, band_needs
from estimators.calibration.stretch import NORMAL_MAD
from estimators.identification.disturbance import Disturbance
from estimators.identification.regression import FOLDS, Record, Regression, Term
from estimators.interface import Array

_ORDERS = (1, 2, 3, 4)
_READINGS_PER_ORDER, _READINGS_PER_TERM = 60, 8
_WIDTHS = (1, 2, 3, 5, 8, 13)  # of an input's window of delays
_RIDGES = (1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
_FIRST_RIDGE = 1e-4
_BETTER = 0.98  # of the error, for a higher order
_NO_WORSE = 1.002  # without an input
_SLOWEST, _RATIOS = 3.8, (-14.0, 14.0)  # bounds of the search: a pole of 0.999, and logs of variances
_FEWEST_IN_BLOCK = 25  # readings
_SPIKE = 6.0  # standard deviations


@dataclass(frozen=True)
class Identified:
    disturbance: Disturbance
    terms: dict[Term, float]
    constant: float
    error: float
    """The RMSE of the forecasts, cross-validated."""
    plain_error: float
    """That of holding the last reading, or the mean if that is better."""
    coverage: float
    outliers: int


@dataclass(frozen=True)
class _Candidate:
    point: Array
    terms: list[Term]
    ridge: float
    error: float


def identify(
    record: Record, longest: int, most_states: int, horizon: int, on_step: Callable[[], None]
) -> Identified:
    """Delays go up to `longest` periods, and their sum over the inputs to `most_states`."""
    search = _Search(record, longest, most_states, horizon, on_step)
    best, count = search.of_order(1, None), int(record.read.sum())
    if (cleaned := search.without_spikes(best)).read.sum() < count:
        search.record = cleaned
        best = search.of_order(1, None)
    last = best
    for order in _ORDERS[1 : count // _READINGS_PER_ORDER]:
        last = search.of_order(order, last)
        best = last if last.error < _BETTER * best.error else best
    return replace(search.finished(best), outliers=count - int(search.record.read.sum()))


class _Search:
    def __init__(
        self, record: Record, longest: int, most_states: int, horizon: int, on_step: Callable[[], None]
    ) -> None:
        self.record, self._longest, self._most_states = record, longest, most_states
        self._horizon, self._on_step = horizon, on_step
        self._inputs = range(record.inputs.shape[1])

    def of_order(self, order: int, lower: _Candidate | None) -> _Candidate:
        """Poles and windows are fitted in turn, by likelihood. Cross-validation decides the rest."""
        everything = [Term(source, delay) for source in self._inputs for delay in range(self._longest + 1)]
        if lower is None:
            # Until the delays are known, a few of each input stand in for them.
            each = min(
                int(self.record.read.sum()) // (_READINGS_PER_TERM * len(self._inputs)), 6, self._longest
            )
            delays = (
                np.unique(np.geomspace(1, self._longest + 1, max(each, 1)).round() - 1).astype(int).tolist()
            )
            terms = [Term(source, delay) for source in self._inputs for delay in delays]
            guesses = [
                np.array([pole, ratio, -6.0]) for pole in (0.3, 1.2, 2.2) for ratio in (-2.0, 2.0, 6.0)
            ]
        else:
            terms = lower.terms
            guesses = [
                np.r_[lower.point[:-2], more, np.clip(lower.point[-2:], -6, 6)] for more in (0.0, -0.5, -1.2)
            ]
        point = self._poles(guesses, terms)
        for _ in range(3):
            before, terms = (
                terms,
                [
                    everything[i]
                    for i in self._windows(self._regression(point, everything), terms if lower else [])
                ],
            )
            if terms == before:
                break
            point = self._poles([point], terms)
        regression, choice = self._regression(point, terms), list(range(len(terms)))
        while True:
            error, ridge = min((regression.held_out_error(choice, ridge), ridge) for ridge in _RIDGES)
            fewer = [
                [i for i in choice if terms[i].input != source] for source in {terms[i].input for i in choice}
            ]
            without, rest = min(
                ((regression.held_out_error(c, ridge), c) for c in fewer), default=(math.inf, [])
            )
            if not without < _NO_WORSE * error:
                return _Candidate(point, [terms[i] for i in choice], ridge, error)
            choice = rest

    def without_spikes(self, fit: _Candidate) -> Record:
        """A spike stands out from the readings on both sides, where a disturbance goes on."""
        readings, rows = self.record.readings.copy(), np.flatnonzero(self.record.read)
        regression, feedback = self._regression(fit.point, fit.terms), Disturbance.at(fit.point).feedback
        weights = regression.coefficients(range(len(fit.terms)), fit.ridge)[:-1]
        steps = np.diff(readings[rows] - self.record.responses(feedback, fit.terms)[rows] @ weights)
        limit = _SPIKE * max(NORMAL_MAD * np.median(np.abs(steps)), np.quantile(np.abs(steps), 0.8) / 1.28)
        spikes = (steps[:-1] * steps[1:] < 0) & (np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > limit)
        readings[rows[1:-1][spikes & (limit > 0)]] = np.nan
        return replace(self.record, readings=readings)

    def finished(self, fit: _Candidate) -> Identified:
        """With its noise at the likeliest scale, or as much wider as the band needs on any held-out block."""
        point = self._poles([fit.point], fit.terms)
        if self._regression(point, fit.terms).held_out_error(range(len(fit.terms)), fit.ridge) > fit.error:
            point = fit.point
        regression, choice = self._regression(point, fit.terms), range(len(fit.terms))
        scores, errors = regression.scores(choice, fit.ridge), regression.held_out_errors(choice, fit.ridge)
        scale = max(math.sqrt(np.mean(scores**2)), 1e-6)
        ahead = regression.held_out_scores(choice, fit.ridge)
        far = Regression(self.record, Disturbance.at(point), fit.terms, AHEAD).held_out_scores(
            choice, fit.ridge
        )
        # The future may be like the worst block, and even that has had a say in the choice of the model.
        parts = np.array_split(ahead, min(max(len(ahead) // _FEWEST_IN_BLOCK, 1), FOLDS))
        scale *= max(
            1.0, *(band_needs(part / scale, scores / scale).max() for part in [*parts, far] if part.size)
        )
        found, (*weights, constant) = (
            Disturbance.at(point),
            regression.coefficients(choice, fit.ridge).tolist(),
        )
        return Identified(
            Disturbance(found.feedback, *(scale**2 * v for v in (found.process, found.sensor, found.drift))),
            dict(zip(fit.terms, weights, strict=True)),
            constant,
            math.sqrt(np.nanmean(errors**2)),
            self._plain_error(),
            float(np.mean(np.abs(ahead) <= 1.96 * scale)),
            0,
        )

    def _regression(self, point: Array, terms: Sequence[Term]) -> Regression:
        self._on_step()
        return Regression(self.record, Disturbance.at(point), terms, self._horizon)

    def _poles(self, guesses: Sequence[Array], terms: Sequence[Term]) -> Array:
        def cost(point: Array) -> float:
            # Sparse readings cannot tell their own noise from the model's error. In doubt it is the model's.
            disturbance = Disturbance.at(point)
            doubt = math.log1p(disturbance.sensor / max(disturbance.spread[0, 0], 1.0))
            return self._regression(point, terms).cost(range(len(terms)), _FIRST_RIDGE / 100) + doubt

        start = min(guesses, key=cost)
        bounds, least = [(-_SLOWEST, _SLOWEST)] * (len(start) - 2) + [_RATIOS] * 2, cost(start)
        options = {"maxiter": 25, "eps": 1e-4, "ftol": 1e-5}
        found = optimize.minimize(
            lambda p: cost(p) - least - 1e3, start, method="L-BFGS-B", bounds=bounds, options=options
        )
        return np.asarray(found.x)

    def _windows(self, regression: Regression, known: Sequence[Term]) -> list[int]:
        """For each input a run of delays, or none, by Schwarz's criterion. The greatest gain goes first."""
        span, price = self._longest + 1, math.log(regression.count) / 2
        options = [range(0), *(range(d, d + w) for w in _WIDTHS for d in range(span - w + 1))]
        windows = dict.fromkeys(self._inputs, range(0))
        for source, own in itertools.groupby(known, key=lambda term: term.input):
            delays = [term.delay for term in own]
            windows[source] = range(delays[0], delays[-1] + 1)

        def places(windows: dict[int, range]) -> list[int]:
            return [source * span + delay for source, window in windows.items() for delay in window]

        def cost(windows: dict[int, range]) -> float:
            choice, states = places(windows), sum(max(w.stop - 2, 0) for w in windows.values())
            if states > self._most_states or len(choice) * _READINGS_PER_TERM > regression.count:
                return math.inf
            # The search for a delay is a parameter too.
            return (
                regression.cost(choice, _FIRST_RIDGE / 100)
                + price * len(choice)
                + math.log(span) * sum(map(bool, windows.values()))
            )

        def improved(source: int) -> dict[int, range]:
            self._on_step()
            return min([windows, *(windows | {source: window} for window in options)], key=cost)

        order = sorted(self._inputs, key=lambda source: cost(improved(source))) if not known else self._inputs
        for _ in range(3):
            before = windows
            for source in order:
                windows = improved(source)
            if windows == before:
                break
        return places(windows)

    def _plain_error(self) -> float:
        rows = np.flatnonzero(self.record.read)
        last, values = np.searchsorted(rows, rows - self._horizon, "right") - 1, self.record.readings[rows]
        return min(math.sqrt(np.mean((values - values[last])[last >= 0] ** 2)), float(values.std()))
