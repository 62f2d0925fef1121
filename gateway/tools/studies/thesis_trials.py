"""Runs several estimators on the same simulated plant, seed after seed, and scores them."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimators.interface import Array, Estimate
from gateway.engine.readings import Row
from gateway.errors import BadInput
from gateway.site.site import Site
from gateway.tools.example_nmpc.controller import Controller
from gateway.tools.simulator.plant import Plant
from gateway.tools.simulator.scenario import Scenario
from gateway.tools.studies.contender import Contender
from gateway.tools.studies.runs import shipped_site, without_bounds


@dataclass(frozen=True)
class Method:
    label: str
    keys: Mapping[str, Any]
    """Of `[estimator]`."""
    zero_mean: bool = False
    """It takes each noise as a zero-mean Gaussian with the true mean square, the best such Gaussian."""
    unbounded: bool = False
    sets: tuple[str, ...] = ()
    """How its site differs from the plant's."""


@dataclass(frozen=True)
class Control:
    moved: Sequence[str]
    targets: Callable[[int], Mapping[str, float]]
    """For each sample."""
    every: int = 1
    weights: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Trial:
    site: str
    sets: tuple[str, ...]
    samples: int
    methods: Sequence[Method]
    start: float = 1.0
    """The first guess, as a multiple of the truth."""
    events: Sequence[Mapping[str, Any]] = ()
    control: Control | None = None
    wandering: bool = False
    """Whether each state is disturbed by the Gaussian `noise` that the model gives it."""
    plant_sets: tuple[str, ...] = ()
    """How the plant's site differs from the estimators'."""


@dataclass
class Score:
    """A row for each seed, then one for each sample, then a column for each of the `names`."""

    names: list[str]
    errors: list[Array] = field(default_factory=list)
    sigmas: list[Array] = field(default_factory=list)
    off_target: list[Array] = field(default_factory=list)
    core_weights: list[Array] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    """CPU time for a step, by seed."""
    fell_back: int = 0
    outside: int = 0
    """Samples with an estimate beyond the plant's bounds."""

    @property
    def samples(self) -> int:
        return sum(map(len, self.errors))

    def cost(self, other: "Score") -> float:
        """In steps of another method: the median over the seeds."""
        return float(np.median(np.divide(self.seconds, other.seconds)))

    def mean_square(self, name: str, during: slice = slice(None), *, control: bool = False) -> float:
        """The median over the seeds."""
        errors = np.array(self.off_target if control else self.errors)[:, during, self.names.index(name)]
        return float(np.median(np.mean(errors**2, axis=1)))

    def coverage(self, names: Sequence[str], during: slice = slice(None)) -> float:
        within = np.abs(self.errors) <= 2 * np.array(self.sigmas) + 1e-12  # on a bound, both may be zero
        return float(within[:, during][:, :, [self.names.index(name) for name in names]].mean())


class _Runner:
    def __init__(self, site: Site, method: Method, start: float) -> None:
        system, noise = copy.copy(site.system), site.noise
        if method.zero_mean and noise:
            system.noise_variance = np.mean([r.variance + r.process_mean**2 for r in noise.regimes], axis=0)
            system.sigmas = np.sqrt(
                np.mean([r.sigmas**2 + r.reading_means**2 for r in noise.regimes], axis=0)
            )
            noise = None
        self._system = system = without_bounds(system) if method.unbounded else system
        prior = Estimate(start * system.usual_state, np.diag(system.initial_variance))
        self._contender = Contender(site, method.keys, system, noise, prior)
        self.score = Score([state.name for state in system.states])

    def run(self, rows: Callable[[], Row], count: int, steer: Callable[[int, Array], None] | None) -> Array:
        """Returns the truth."""
        system, score, contender = self._system, self.score, self._contender
        contender.restart()
        truths, estimates, held = [], [], system.usual_inputs
        for step in range(count):
            row = rows()
            inputs = np.array([row.values[variable.name] for variable in system.model.inputs])
            readings = np.array([row.values[sensor.name] for sensor in system.sensors])
            estimate, held = contender.step(inputs, readings, held), inputs
            truths.append([row.values[f"true.{name}"] for name in score.names])
            estimates.append((estimate.mean, estimate.covariance.diagonal().copy(), estimate.weights))
            if steer:
                steer(step, estimate.mean)
        score.fell_back += len(contender.failures)
        means, variances, weights = zip(*estimates, strict=True)
        score.errors.append(np.array(means) - truths)
        score.sigmas.append(np.sqrt(np.abs(variances)))
        score.core_weights.append(np.array([1.0 if w is None else w[:, 0].mean() for w in weights]))
        score.seconds.append(contender.seconds / count)
        score.outside += int(((means < system.lower) | (means > system.upper)).any(axis=1).sum())
        return np.array(truths)


def scores(trial: Trial, seeds: int, overrides: Sequence[str] = ()) -> dict[str, Score]:
    """The methods take turns on each seed, so that their times can be compared."""
    site = shipped_site(trial.site, *trial.sets, *trial.plant_sets, *overrides)
    wander = {state.name: state.noise for state in site.system.states if trial.wandering}
    scenario = Scenario.model_validate({"format": 1, "events": list(trial.events), "wander": wander})
    plant, control = Plant(replace(site, outputs=site.system.states), scenario), trial.control
    runners = [
        _Runner(shipped_site(trial.site, *trial.sets, *method.sets, *overrides), method, trial.start)
        for method in trial.methods
    ]
    steer = _steering(site, plant, control) if control else None
    for seed in range(seeds):
        plant.restart(seed)
        recorded = [] if control else list(itertools.islice(plant.rows(), trial.samples))
        for runner in runners:
            plant.restart(seed)
            rows = _lasting(plant.rows()) if control else iter(recorded)
            truth = runner.run(rows.__next__, trial.samples, steer)
            if control:
                targets = [control.targets(step) for step in range(trial.samples)]
                wanted = [[target.get(name, np.nan) for name in runner.score.names] for target in targets]
                runner.score.off_target.append(truth - wanted)
    return {method.label: runner.score for method, runner in zip(trial.methods, runners, strict=True)}


def _lasting(rows: Iterator[Row]) -> Iterator[Row]:
    """A plant that has run away beyond the simulator's reach stays where it last was, which scores badly."""
    yield (row := next(rows))
    with contextlib.suppress(BadInput):
        for row in rows:
            yield row
    yield from itertools.repeat(row)


def _steering(site: Site, plant: Plant, control: Control) -> Callable[[int, Array], None]:
    controller = Controller(site.system, list(control.targets(0)), control.moved, control.weights)

    def steer(step: int, state: Array) -> None:
        if step % control.every == 0:
            inputs = np.array(list(plant.inputs.values()))
            for name, value in controller.move(state, inputs, control.targets(step)).items():
                plant.set_input(name, value)

    return steer
