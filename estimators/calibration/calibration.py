"""From a free run through stretches of data to constants, and what the data leave open."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.calibration.fitting import NotFinite, solve
from estimators.calibration.noise import Z95, Interval
from estimators.calibration.problem import PINNED, Fit, Problem
from estimators.calibration.simulation import Simulation, Simulator
from estimators.calibration.stretch import Stretch
from estimators.calibration.uncertainty import Uncertainty, uncertainty
from estimators.interface import Array, Mask

_ROUGH_ABOVE = 2.0  # times the variance that the site allows the residuals
_RELEASE_BELOW = 0.6  # of their spread
_RESTART_BELOW = 0.9
_RESTARTS = (0.25, 4.0)
_RELEASED_SLACK = 30.0
_REFUTED_BEYOND = 3.0  # standard deviations
_UNBOUNDED_ABOVE = 100.0  # sizes
_PARTNER_ABOVE = 0.9  # correlation


@dataclass(frozen=True)
class Constant:
    interval: Interval
    """It allows for every fitted constant being unknown, the held ones too."""
    given_held: Interval
    """If the held constants are right."""
    held: bool
    """The data cannot identify it, so it keeps its value."""
    at_bound: bool
    partners: list[str]
    """The constants that can make up for it."""


@dataclass(frozen=True)
class SensorFit:
    readings: int
    outliers: int
    rmse: float
    """Without the outliers."""

    @classmethod
    def of(cls, readings: int, inliers: Array) -> "SensorFit":
        return cls(
            readings, readings - len(inliers), math.sqrt(np.mean(inliers**2)) if inliers.size else math.nan
        )


@dataclass(frozen=True)
class Calibration:
    constants: dict[str, Constant]
    sensors: dict[str, SensorFit]
    converged: bool


@dataclass(frozen=True)
class Solution:
    problem: Problem
    fit: Fit
    anchors: dict[str, str]
    """For a constant, the estimated parameter that has the same effect, and whose start is taken as true."""
    released: bool = False
    """Whether the starts had to be fitted, against the site's `start_from`."""
    loose: "Solution | None" = None
    """The fit with free starts, where this one has not. The intervals cover both."""

    @property
    def misfit(self) -> float:
        """The mean over the readings of the log of their spread."""
        sensors = np.concatenate([simulation.stretch.sensors for simulation in self.problem.simulations])
        return float(np.log(self.fit.spreads[sensors]).mean())


def fit_constants(
    simulator: Simulator,
    stretches: Sequence[Stretch],
    start: Array | None = None,
    guess: Array | None = None,
    on_iteration: Callable[[], None] = lambda: None,
) -> Solution:
    """`start` replaces the model's own values as those to keep in doubt, and the search begins at `guess`.

    What the estimator will start from another variable's reading starts so here, as a free start would soak
    up the model's errors and leave constants that do not suit it. It is freed only if that fits far better.
    """
    simulations = [Simulation(simulator, stretch) for stretch in stretches]
    start = simulations[0].base[simulator.places] if start is None else start
    guess = start if guess is None else guess

    def solution(slack_of_borrowed: float, guess: Array = guess) -> Solution:
        anchors, exact = _anchors(simulator, simulations[0], guess)
        slack = [np.where(simulation.borrowed_starts(), slack_of_borrowed, 1.0) for simulation in simulations]
        slack[0][exact] = PINNED
        problem = Problem(
            simulator, tuple(simulations), start, np.zeros(len(start), dtype=bool), slack, on_iteration
        )
        return Solution(problem, solve(problem, guess), anchors)

    loose = solution(1.0)
    upsets = [
        simulation.find_upsets(own) for simulation, own in zip(simulations, loose.fit.unknowns, strict=True)
    ]
    if any(upsets):
        simulations = [Simulation(simulator, *pair) for pair in zip(stretches, upsets, strict=True)]
        loose = solution(1.0)
    if not any(simulation.borrowed_starts().any() for simulation in simulations):
        return loose
    tied = solution(PINNED)
    if _is_rough(tied):  # perhaps a local minimum, as where two time constants have changed places
        lower, upper = simulator.system.lower[simulator.places], simulator.system.upper[simulator.places]
        for factor in _RESTARTS:
            with contextlib.suppress(NotFinite):
                other = solution(PINNED, np.clip(factor * guess, lower, upper))
                if other.misfit < tied.misfit + math.log(_RESTART_BELOW):
                    tied, loose = other, solution(1.0, other.fit.constants)
    if _is_rough(tied):
        free = solution(_RELEASED_SLACK)
        if free.misfit < tied.misfit + math.log(_RELEASE_BELOW):
            return replace(free, released=True)
    return replace(tied, loose=loose)


def _is_rough(solution: Solution) -> bool:
    allowed = _process_variances(solution) + solution.problem.simulator.system.sigmas**2
    return bool((solution.fit.spreads**2 > _ROUGH_ABOVE * allowed).any())


def assess(solution: Solution) -> Calibration:
    """One by one, a constant whose interval is wider than itself, and holds its old value, gets that back."""
    problem, fit, names = solution.problem, solution.fit, solution.problem.simulator.fitted
    doubt = first = uncertainty(problem, fit)
    ends = _ends(problem, fit, first)
    may_stay = np.abs(fit.constants - problem.start) <= _REFUTED_BEYOND * first.deviations
    if loose := solution.loose:
        ends += _ends(loose.problem, loose.fit, uncertainty(loose.problem, loose.fit))
    while (vague := ~problem.held & may_stay & (Z95 * doubt.deviations > np.abs(fit.constants))).any():
        worst = np.argmax(vague * doubt.deviations / problem.sizes(fit.constants))
        problem = replace(problem, held=problem.held | (np.arange(len(names)) == worst))
        fit = solve(problem, np.where(problem.held, problem.start, fit.constants))
        doubt = uncertainty(problem, fit)

    ends, given = [*ends, fit.constants], _ends(problem, fit, doubt)
    constants = {}
    for i, name in enumerate(names):
        value, close = float(fit.constants[i]), np.abs(first.correlations[i]) > _PARTNER_ABOVE
        constants[name] = Constant(
            interval=Interval(value, float(min(end[i] for end in ends)), float(max(end[i] for end in ends))),
            given_held=Interval(value, float(given[0][i]), float(given[1][i])),
            held=bool(problem.held[i]),
            at_bound=value in problem.simulator.states[problem.simulator.places[i]].bounds,
            partners=[other for other in itertools.compress(names, close) if other != name],
        )
    return Calibration(constants, _sensor_fits(problem, fit), fit.converged)


def _ends(problem: Problem, fit: Fit, doubt: Uncertainty) -> list[Array]:
    """The lower and the upper ends of the 95 % intervals."""
    system, places = problem.simulator.system, problem.simulator.places
    bounded = doubt.deviations < _UNBOUNDED_ABOVE * problem.sizes(fit.constants)
    reach = np.where(bounded, Z95 * doubt.deviations, math.inf)
    return [
        np.clip(fit.constants + side * reach, system.lower[places], system.upper[places]) for side in (-1, 1)
    ]


def _process_variances(solution: Solution) -> Array:
    """For each sensor, the mean square by which the states' `noise` lets it stray from a free run."""
    simulations, count = solution.problem.simulations, len(solution.fit.spreads)
    pairs = zip(simulations, solution.fit.traces, strict=True)
    variances = np.concatenate([simulation.process_variance(trace) for simulation, trace in pairs])
    owners = np.concatenate([simulation.stretch.sensors for simulation in simulations])
    return np.asarray(
        np.bincount(owners, variances, count) / np.maximum(np.bincount(owners, minlength=count), 1)
    )


def _sensor_fits(problem: Problem, fit: Fit) -> dict[str, SensorFit]:
    return {
        sensor.name: SensorFit.of(len(problem.residuals(fit, index)), problem.inliers(fit, index))
        for index, sensor in enumerate(problem.simulator.system.sensors)
    }


def _anchors(simulator: Simulator, simulation: Simulation, constants: Array) -> tuple[dict[str, str], Mask]:
    """A feed factor's start and a feeder's alpha only ever act as a product. One of them must define it."""
    trace = simulation.run(constants, simulation.centres)
    slopes = simulation.jacobian(constants, simulation.centres, trace)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(slopes / simulator.system.sigmas[simulation.stretch.sensors, None])
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=0))
    own, anchors = len(simulation.kicks), {}
    exact = np.zeros(own, dtype=bool)
    for column, kick in enumerate(simulation.kicks):
        alike = np.abs(slopes[:, column] @ slopes[:, own:]) > 1 - 1e-10
        if kick.last == 0 and kick.state >= len(simulator.model.states) and alike.any():
            exact[column] = True
            if kick.state not in simulator.places:
                anchors[simulator.fitted[int(np.argmax(alike))]] = simulator.states[kick.state].name
    return anchors, exact
