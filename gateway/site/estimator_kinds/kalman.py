"""The filters that carry one mean and one covariance."""

import functools
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.filters.exact import KalmanFilter
from estimators.filters.truncated import TruncatedFilter
from estimators.filters.unscented import UnscentedKalmanFilter
from estimators.models.model import USUAL_EXCITATION
from gateway.site.documents import Problem
from gateway.site.estimator_kinds.common import (
    EstimatorTable,
    Plant,
    Recipe,
    needs_rates,
)


class ExtendedTable(EstimatorTable):
    kind: Literal["ekf", "ags_ekf"]
    as_printed: bool = False
    """The [published form](estimators.md#as-printed), for comparison."""

    def recipe(self, plant: Plant) -> Recipe:
        return functools.partial(
            ExtendedKalmanFilter,
            plant.system,
            self.loss_function,
            compiler=plant.compiler,
            cautious=not self.as_printed,
        )

    def summary(self) -> list[str]:
        return super().summary() + ["an EKF on the mean and variance of the noise"] * (self.kind != "ekf")


class ExactTable(EstimatorTable):
    kind: Literal["kf"]
    as_printed: bool = False
    """The [published form](estimators.md#as-printed), for comparison."""

    def recipe(self, plant: Plant) -> Recipe:
        if plant.system.discrete:  # its own step is the exact one
            return functools.partial(
                ExtendedKalmanFilter, plant.system, self.loss_function, compiler=plant.compiler
            )
        return functools.partial(KalmanFilter, plant.system, self.loss_function, fixed=self.as_printed)


class TruncatedTable(EstimatorTable):
    kind: Literal["constrained_ags_ekf"]

    def recipe(self, plant: Plant) -> Recipe:
        return functools.partial(TruncatedFilter, plant.system, self.loss_function, compiler=plant.compiler)


class UnscentedTable(EstimatorTable):
    kind: Literal["ukf"]

    def recipe(self, plant: Plant) -> Recipe:
        return functools.partial(UnscentedKalmanFilter, plant.system, self.loss_function)


class LeastSquaresTable(EstimatorTable):
    kind: Literal["rls"]
    forgetting: Annotated[float, Field(ge=0.5, le=1)] = 0.97
    """The share of its weight that a reading keeps from one to the next."""

    least_excitation: ClassVar[float] = USUAL_EXCITATION

    def recipe(self, plant: Plant) -> Recipe:
        from estimators.filters.least_squares import RecursiveLeastSquares

        return functools.partial(RecursiveLeastSquares, plant.system, self.loss_function, self.forgetting)


class AlgebraicTable(EstimatorTable):
    kind: Literal["dae_ekf"]
    variant: Literal[1, 2] = 2
    """1 eliminates the algebraic variables, and 2 corrects them along with the states."""

    def recipe(self, plant: Plant) -> Recipe:
        from estimators.filters.algebraic import AlgebraicFilter

        return functools.partial(
            AlgebraicFilter, plant.system, self.loss_function, augmented=self.variant == 2
        )

    def unsuitable(self, plant: Plant) -> Iterator[Problem]:
        return needs_rates("kind", self.kind, plant.system)
