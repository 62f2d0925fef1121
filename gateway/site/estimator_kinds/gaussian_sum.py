"""The Gaussian sum filters."""

import functools
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from gateway.site.documents import Problem
from gateway.site.estimator_kinds.common import (
    MOST_NUMBERS,
    EstimatorTable,
    Horizon,
    Plant,
    Recipe,
)


class MergedSumTable(EstimatorTable):
    kind: Literal["agsf"]
    horizon: Horizon = 10
    """How far back they take a late reading without starting from a Gaussian."""
    max_components: Annotated[int, Field(ge=1, le=10_000)] = 256
    """A site whose noises' components combine in more ways is refused."""

    def recipe(self, plant: Plant) -> Recipe:
        from estimators.filters.gaussian_sum import GaussianSumFilter

        return functools.partial(
            GaussianSumFilter,
            plant.system,
            self.loss_function,
            plant.noise,
            memory_of=self._kept(),
            memory=self.horizon,
        )

    def unsuitable(self, plant: Plant) -> Iterator[Problem]:
        from estimators.filters.gaussian_sum import MOST_KEPT

        needed = max(regime.combinations for regime in plant.noise.regimes) if plant.noise else 1
        copies = self.horizon + 1 if self._kept() == "separate" else MOST_KEPT
        room = MOST_NUMBERS // (len(plant.system.states) ** 2 * copies)
        if needed > min(self.max_components, room):
            shown = f"{needed:,}" if needed < 10**12 else "over a trillion"
            remedy = "raise this, " if needed <= min(room, 10_000) else ""
            yield (
                "estimator.max_components",
                f"the noises' components combine in {shown} ways, each a filter of its own, and "
                f"{min(self.max_components, room):,} are allowed; {remedy}"
                "lower their `components`, or use ags_ekf",
            )

    def _kept(self) -> Literal["likeliest", "merged", "separate"]:
        return "merged"


class GaussianSumTable(MergedSumTable):
    kind: Literal["gsf"]  # type: ignore[assignment]
    as_printed: bool = False
    """The [published form](estimators.md#as-printed), for comparison."""

    def _kept(self) -> Literal["likeliest", "merged", "separate"]:
        return "separate" if self.as_printed else "likeliest"
