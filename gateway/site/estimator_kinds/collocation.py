"""The paper's own formulation, in Pyomo.DAE."""

import functools
from collections.abc import Iterator
from typing import Any, Literal

from estimators.interface import Estimator
from gateway.site.documents import Problem
from gateway.site.estimator_kinds.common import (
    EstimatorTable,
    Horizon,
    Iterations,
    Plant,
    Recipe,
    needs_rates,
)


class CollocationTable(EstimatorTable):
    kind: Literal["pyomo"]
    horizon: Horizon = 10
    """Periods in the window. Horizon times states squared may reach 10 million."""
    max_iterations: Iterations = 100
    """A solve that needs more has failed."""
    regularise: Literal["all", "unmeasured"] = "all"
    """Which states are held near their previous estimates."""

    def recipe(self, plant: Plant) -> Recipe:
        options = {"hold_all": self.regularise == "all", "max_iterations": self.max_iterations}
        return functools.partial(_estimator, plant.system, self.loss_function, self.horizon, **options)

    def unsuitable(self, plant: Plant) -> Iterator[Problem]:
        yield from needs_rates("kind", self.kind, plant.system)
        if plant.system.constraints is not None or (plant.noise and plant.noise.drifting):
            yield "estimator.kind", "pyomo takes no constraints, and no disturbances with a mean; use mhe"

    def summary(self) -> list[str]:
        return [*super().summary(), f"horizon {self.horizon}"]


def _estimator(*arguments: Any, **options: Any) -> Estimator:
    """Only the solver's process imports Pyomo."""
    from estimators.collocation.estimator import CollocationEstimator

    return CollocationEstimator(*arguments, **options)
