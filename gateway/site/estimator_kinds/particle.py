"""The particle filter."""

import functools
from collections.abc import Iterator
from typing import Literal

from gateway.site.documents import Problem
from gateway.site.estimator_kinds.common import (
    EstimatorTable,
    Horizon,
    Particles,
    Plant,
    Recipe,
    particles_unsuitable,
)


class ParticleTable(EstimatorTable):
    kind: Literal["particle"]
    horizon: Horizon = 10
    """How far back they take a late reading without starting from a Gaussian."""
    particles: Particles = 500
    """At least five for each state."""

    def recipe(self, plant: Plant) -> Recipe:
        from estimators.filters.particle import ParticleFilter

        return functools.partial(
            ParticleFilter,
            plant.system,
            self.loss_function,
            plant.noise,
            particles=self.particles,
            memory=self.horizon,
        )

    def unsuitable(self, plant: Plant) -> Iterator[Problem]:
        return particles_unsuitable(self.particles, plant.system, self.horizon)
