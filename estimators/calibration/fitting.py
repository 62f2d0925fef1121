"""Robust Levenberg-Marquardt over the constants and every stretch's own unknowns.

Each stretch is reduced to a triangle by QR, and only the triangles' corners couple through the constants, so
the work grows in proportion to the data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from estimators.calibration.noise import correlation_time
from estimators.calibration.problem import FULL_WEIGHT_WITHIN, Fit, Problem
from estimators.calibration.stretch import NORMAL_MAD
from estimators.interface import Array

HELD = 1e14
"""The weight of a row that keeps a constant from moving."""
_LEAST_SPREAD = 0.01  # of a sensor's sigma; data may be free of noise
_LONGEST_STEP = 0.6  # of a constant's size
_SETTLED_BELOW = 0.02  # of the cost, which is half a chi-square
_SLACK_FOR_UPSETS = 30.0
_UNHEARD = 1e-6
_FEW = 20  # readings
_MODEL_ERROR_ABOVE = 4.0  # times the white noise, in variance
_MOST_ITERATIONS = 60
_NEGLIGIBLE_DAMPING = 0.1
_UNKNOWNS_BRAKE = 0.01  # of that on the constants, as they count in far smaller units


class NotFinite(ArithmeticError):
    """The model cannot be run through the data from where the fit starts."""


def solve(problem: Problem, constants: Array) -> Fit:
    """First with Huber's loss, which a poor start cannot trap, and then with one that rejects outliers."""
    unknowns = [simulation.centres for simulation in problem.simulations]
    sigmas = problem.simulator.system.sigmas
    fit = problem.at(constants, unknowns, sigmas, np.ones_like(sigmas))
    if not all((np.abs(trace.residuals) < 1e100).all() for trace in fit.traces):
        raise NotFinite
    if any(simulation.may_jump.any() for simulation in problem.simulations):
        # A narrow prior would never let an upset begin to show.
        pairs = zip(problem.simulations, problem.slack, strict=True)
        slack = [np.where(simulation.may_jump, _SLACK_FOR_UPSETS, own) for simulation, own in pairs]
        # A drift looks like an upset too, so the sensors that cannot drift have the first word.
        drifting = np.array([sensor.may_drift for sensor in problem.simulator.system.sensors])
        fit = replace(fit, shares=np.where(drifting & ~drifting.all(), _UNHEARD, 1.0))
        fit = _descend(replace(problem, slack=slack), fit, rejecting=False)
        fit = replace(_descend(problem, fit, rejecting=False), shares=np.ones_like(sigmas))
    fit = _descend(problem, _descend(problem, fit, rejecting=False), rejecting=True)
    if (_shares(problem, fit) < 1).any():
        fit = _descend(problem, fit, rejecting=True, tempered=True)
    return fit


def _descend(problem: Problem, fit: Fit, *, rejecting: bool, tempered: bool = False) -> Fit:
    damping, idle = 1e-3, 0
    for _ in range(_MOST_ITERATIONS):
        problem.on_iteration()
        before, fit = fit.spreads, replace(fit, spreads=_spreads(problem, fit, rejecting))
        shares = _shares(problem, fit)
        fit = replace(fit, shares=shares) if tempered else fit
        # Autocorrelated readings that count in full exaggerate every gain.
        enough = _SETTLED_BELOW * (1 if rejecting else 25) * len(fit.traces) * (fit.shares / shares).max()
        cost, local, gain = problem.cost(fit, rejecting=rejecting), _Linearised(problem, fit, rejecting), 0.0
        for _ in range(30):
            if (step := local.step(damping)) is not None:
                trial = local.moved(step)
                gain = cost - problem.cost(trial, rejecting=rejecting)
                bent = local.bent(step, trial, damping) if -math.inf < gain < enough else None
                if bent and (better := cost - problem.cost(bent, rejecting=rejecting)) > gain:
                    trial, gain = bent, better
                if gain > 0:
                    fit, damping = trial, max(damping / 10, 1e-6)
                if gain > -enough / 10:
                    break
            damping *= 5
        idle = idle + 1 if gain < enough and np.allclose(fit.spreads, before, rtol=0.03, atol=0) else 0
        if idle > (2 if damping > _NEGLIGIBLE_DAMPING else 0):
            return replace(fit, converged=True)
    return replace(fit, converged=False)


class _Step(NamedTuple):
    """In sizes and in widths."""

    constants: Array
    unknowns: list[Array]


class _Linearised:
    def __init__(self, problem: Problem, fit: Fit, rejecting: bool) -> None:
        self._problem, self._fit, self._sizes = problem, fit, problem.sizes(fit.constants)
        system, places = problem.simulator.system, problem.simulator.places
        self._lower, self._upper = system.lower[places], system.upper[places]
        self._equations = [problem.equations(fit, n, rejecting=rejecting) for n in range(len(fit.traces))]
        self._triangles = [triangle(rows) for rows, _ in self._equations]
        self._held = problem.held

    def step(self, damping: float) -> _Step | None:
        """None if it is too long to be trusted."""
        constants, priors = self._fit.constants, self._problem.constant_priors(self._fit)
        self._held = self._problem.held
        step = self._solved(self._triangles, priors, damping)
        blocked = np.where(step.constants < 0, constants <= self._lower, constants >= self._upper)
        if blocked.any():
            self._held = self._held | blocked
            step = self._solved(self._triangles, priors, damping)
        # What keeps its sign may be a rate or a time constant, for which the way to zero is a long one.
        shrinking = np.where(step.constants < 0, self._lower >= 0, self._upper <= 0)
        longest = _LONGEST_STEP * np.where(shrinking, np.maximum(np.abs(constants) / self._sizes, 0.05), 1.0)
        return step if (np.abs(step.constants) <= longest).all() else None

    def moved(self, step: _Step) -> Fit:
        problem, fit = self._problem, self._fit
        constants = np.clip(fit.constants + step.constants * self._sizes, self._lower, self._upper)
        unknowns = [own + step.unknowns[n] * problem.widths(n) for n, own in enumerate(fit.unknowns)]
        return problem.at(constants, unknowns, fit.spreads, fit.shares)

    def bent(self, step: _Step, trial: Fit, damping: float) -> Fit | None:
        """The step, corrected for curvature: constants that multiply make narrow, curved valleys."""
        triangles = []
        for number, (rows, roots) in enumerate(self._equations):
            sensors = self._problem.simulations[number].stretch.sensors
            change = trial.traces[number].residuals - self._fit.traces[number].residuals
            expected = rows[: len(sensors), :-1] @ np.concatenate([step.unknowns[number], step.constants])
            surprise = np.zeros(len(rows))
            surprise[: len(sensors)] = roots[: len(sensors)] * change / self._fit.spreads[sensors] + expected
            triangles.append(triangle(np.column_stack([rows[:, :-1], surprise])))
        priors = self._problem.constant_priors(self._fit)
        priors[:, -1] = 0.0
        more = self._solved(triangles, priors, damping)
        if not np.linalg.norm(more.constants) <= np.linalg.norm(step.constants):
            return None
        unknowns = [a + b for a, b in zip(step.unknowns, more.unknowns, strict=True)]
        return self.moved(_Step(step.constants + more.constants, unknowns))

    def _solved(self, triangles: list[Array], priors: Array, damping: float) -> _Step:
        count, brake = len(self._sizes), math.sqrt(damping)
        damped = [
            triangle(np.vstack([rows, _UNKNOWNS_BRAKE * brake * np.eye(len(rows) - count - 1, len(rows))]))
            for rows in triangles
        ]
        brakes = np.eye(count, count + 1) * np.where(self._held, HELD, brake)[:, None]
        whole = triangle(np.vstack([brakes, priors, *(rows[-count - 1 :, -count - 1 :] for rows in damped)]))
        constants = np.where(self._held, 0.0, back_substituted(whole[:count, :count], whole[:count, -1]))
        unknowns = []
        for rows in damped:
            own = len(rows) - count - 1
            unknowns.append(
                back_substituted(rows[:own, :own], rows[:own, -1] - rows[:own, own:-1] @ constants)
            )
        return _Step(constants, unknowns)


def back_substituted(upper: Array, right: Array) -> Array:
    """A model may have no constants to fit, or no unknowns, which older SciPy refuses."""
    return np.asarray(solve_triangular(upper, right, check_finite=False)) if right.size else right


def triangle(rows: Array) -> Array:
    """The square R of their QR factorisation."""
    reduced = np.linalg.qr(rows, mode="r")
    return np.vstack([reduced, np.zeros((rows.shape[1] - len(reduced), rows.shape[1]))])


def _spreads(problem: Problem, fit: Fit, rejecting: bool) -> Array:
    spreads = problem.simulator.system.sigmas.copy()
    for sensor, sigma in enumerate(spreads.tolist()):
        if (sizes := np.abs(problem.residuals(fit, sensor))).size:
            spread = max(NORMAL_MAD * float(np.median(sizes)), _LEAST_SPREAD * sigma)
            for _ in range(3 if rejecting else 0):  # the median is robust but wasteful
                spread = max(
                    math.sqrt(np.mean(sizes[sizes <= FULL_WEIGHT_WITHIN * spread] ** 2)),
                    _LEAST_SPREAD * sigma,
                )
            # A handful of readings can be fitted exactly, which says nothing of their noise.
            spreads[sensor] = spread if sizes.size > _FEW else max(spread, sigma)
    return spreads


def _shares(problem: Problem, fit: Fit) -> Array:
    """Weigh each sensor by its residuals' variance at low frequency.

    What exceeds the white noise there is the model's error. Sensors of one unit share that, or else the fit
    would perfect whichever it follows best, at the others' cost.
    """
    variables, sensors = problem.simulator.model.variables, problem.simulator.system.sensors
    white, slow = fit.spreads**2, np.zeros(len(sensors))
    for index in range(len(sensors)):
        if len(inliers := problem.inliers(fit, index)) > _FEW:
            slow[index] = white[index] * (correlation_time(inliers) - 1)
    units = np.array([variables[sensor.measures].unit or sensor.name for sensor in sensors])
    lagging = slow > _MODEL_ERROR_ABOVE * white
    total = white + np.where(slow > white, slow, 0.0)  # less is chance
    for unit in set(units[lagging].tolist()):
        total[lagging & (units == unit)] = total[lagging & (units == unit)].mean()
    return np.asarray(white / total)
