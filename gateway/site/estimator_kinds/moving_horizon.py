"""The moving horizon estimators."""

import functools
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import Field

from estimators.filters.truncated import TruncatedFilter
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.models.system import System
from gateway.site.documents import Problem
from gateway.site.estimator_kinds.common import (
    MOST_NUMBERS,
    EstimatorTable,
    Horizon,
    Iterations,
    Particles,
    Plant,
    Recipe,
    needs_rates,
    particles_unsuitable,
)

_MOST_SWARMED = 320  # states in a window


class MovingHorizonTable(EstimatorTable):
    kind: Literal["mhe", "emhe"]
    horizon: Horizon = 10
    """Periods in the window. Horizon times states squared may reach 10 million."""
    max_iterations: Iterations = 100
    """A solve that needs more has failed."""
    lag: Annotated[int, Field(ge=0, le=300)] = 0
    """Also publish each output as it was this many periods ago, [with
    hindsight](reconciliation.md#a-fixed-lag). At most the `horizon`."""
    backend: Literal["fast", "ipopt", "swarm"] = "fast"
    """What solves the window."""
    tolerance: Annotated[float, Field(ge=1e-8, le=1)] = 1e-3
    """The step, in standard deviations of the estimate, at which the fast back end stops."""
    arrival: Literal["ekf", "constrained_ags_ekf", "particle"] = "ekf"
    """The filter that sums up what has left the window."""
    particles: Particles = 500
    """The size of the `swarm`, or of a `particle` filter as the `arrival`."""
    swarm_iterations: Iterations = 10
    """Of the `swarm`, for each sample. The first after a start takes ten times as many."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Of the `swarm`'s random numbers."""

    def recipe(self, plant: Plant) -> Recipe:
        return functools.partial(
            MovingHorizonEstimator, plant.system, self.loss_function, **self._options(plant)
        )

    def unsuitable(self, plant: Plant) -> Iterator[Problem]:
        if self.lag > self.horizon:
            yield "estimator.lag", "reaches beyond the window; lower it, or raise `horizon`"
        if self.backend == "swarm":
            yield from needs_rates("backend", self.backend, plant.system)
            if (unknowns := len(plant.system.states) * (self.horizon + 1)) > _MOST_SWARMED:
                remedy = "shorten `horizon`, or use the fast one"
                yield (
                    "estimator.backend",
                    f"a swarm takes {_MOST_SWARMED} states in all, not {unknowns}; {remedy}",
                )
            elif self.particles > (most := MOST_NUMBERS // (10 * unknowns)):
                yield "estimator.particles", f"are too many; use {most:,} or fewer, or shorten `horizon`"
        if self.arrival == "particle":
            yield from particles_unsuitable(self.particles, plant.system, self.horizon)

    def summary(self) -> list[str]:
        arrival = [f"arrival cost from {self.arrival}"] * (self.arrival != "ekf")
        return [*super().summary(), f"horizon {self.horizon}", f"{self.backend} back end", *arrival]

    def smoothing_lag(self) -> int:
        return self.lag

    def _options(self, plant: Plant) -> dict[str, Any]:
        options = self.model_dump(include={"horizon", "backend", "tolerance", "max_iterations", "lag"})
        options |= {"compiler": plant.compiler, "noise": plant.noise}
        if self.backend == "swarm":
            from estimators.mhe.swarm.backend import SwarmSettings

            options["backend"] = SwarmSettings(self.particles, self.swarm_iterations, self.seed)
        plain = Loss("least_squares")  # the window has judged its readings already
        if self.arrival == "constrained_ags_ekf":
            options["arrival"] = functools.partial(TruncatedFilter, plant.system, plain)
        elif self.arrival == "particle":
            from estimators.filters.particle import ParticleFilter

            options["arrival"] = functools.partial(
                ParticleFilter, plant.system, plain, plant.noise, particles=self.particles, memory=0
            )
        return options


class RobustTable(MovingHorizonTable):
    kind: Literal["rmhe"]  # type: ignore[assignment]
    adapt: Literal["sensors", "process"] = "sensors"
    """Whose noise may change unannounced."""
    perimeter: Annotated[
        list[Annotated[float, Field(ge=-100, le=100)]], Field(min_length=1, max_length=3)
    ] = [-6.0, 6.0]
    """Where its mixture has components besides the stated noise, in sigmas of that."""
    as_printed: bool = False
    """The [published form](estimators.md#as-printed), for comparison."""

    def recipe(self, plant: Plant) -> Recipe:
        from estimators.mhe.robust import RobustMovingHorizonEstimator

        options = self._options(plant) | self.model_dump(include={"adapt", "perimeter", "as_printed"})
        return functools.partial(RobustMovingHorizonEstimator, plant.system, self.loss_function, **options)

    def mixtures(self, system: System) -> dict[str, int]:
        adapted = system.sensors if self.adapt == "sensors" else system.states
        return {one.name: 1 + len(self.perimeter) for one in adapted}
