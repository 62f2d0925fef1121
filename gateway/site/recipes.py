"""From `[estimator]` to a recipe that can be sent to another process. Only what is chosen is imported."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.interface import Estimator
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.models.system import System
from estimators.native.compiler import Compiler
from gateway.site.documents import Problem
from gateway.site.schema import EstimatorTable

if TYPE_CHECKING:
    from estimators.noise.regimes import Noise

Recipe = Callable[[], Estimator]

HORIZON_KINDS = ("mhe", "emhe", "rmhe")
_MOST_NUMBERS = 10_000_000  # in one array; 80 MB
_MOST_SWARMED = 320  # states in a window


def recipe(table: EstimatorTable, system: System, noise: "Noise | None", compiler: Compiler | None) -> Recipe:
    loss = Loss(table.loss, table.loss_constant)
    if table.kind == "pyomo":
        return functools.partial(_collocation, system, loss, table)
    if table.kind not in HORIZON_KINDS:
        return _filter(table.kind, table, system, loss, noise, table.horizon)
    options: dict[str, Any] = table.model_dump(include={"horizon", "backend", "tolerance", "max_iterations"})
    options |= {"compiler": compiler, "noise": noise, "lag": table.lag}
    if table.backend == "swarm":
        from estimators.mhe.swarm.backend import SwarmSettings

        options["backend"] = SwarmSettings(table.particles, table.swarm_iterations, table.seed)
    if table.arrival != "ekf":  # the window has judged its readings already
        options["arrival"] = _filter(table.arrival, table, system, Loss("least_squares"), noise, 0)
    if table.kind != "rmhe":
        return functools.partial(MovingHorizonEstimator, system, loss, **options)
    from estimators.mhe.robust import RobustMovingHorizonEstimator

    options |= table.model_dump(include={"adapt", "perimeter", "as_printed"})
    return functools.partial(RobustMovingHorizonEstimator, system, loss, **options)


def unsuitable(table: EstimatorTable, system: System, noise: "Noise | None") -> Iterator[Problem]:
    """Why the chosen estimator cannot take this site."""
    size = len(system.states)
    if table.kind == "pyomo" and (system.constraints is not None or (noise and noise.drifting)):
        yield "estimator.kind", "pyomo takes no constraints, and no disturbances with a mean; use mhe"
    if table.kind in HORIZON_KINDS and table.lag > table.horizon:
        yield "estimator.lag", "reaches beyond the window; lower it, or raise `horizon`"
    if table.kind in HORIZON_KINDS and table.backend == "swarm":
        if (unknowns := size * (table.horizon + 1)) > _MOST_SWARMED:
            remedy = "shorten `horizon`, or use the fast one"
            yield (
                "estimator.backend",
                f"a swarm takes {_MOST_SWARMED} states in all, not {unknowns}; {remedy}",
            )
        elif table.particles > (most := _MOST_NUMBERS // (10 * unknowns)):
            yield "estimator.particles", f"are too many; use {most:,} or fewer, or shorten `horizon`"
    if table.kind in ("gsf", "agsf"):
        from estimators.filters.gaussian_sum import MOST_KEPT

        needed = max(regime.combinations for regime in noise.regimes) if noise else 1
        room = _MOST_NUMBERS // (size**2 * (table.horizon + 1 if table.as_printed else MOST_KEPT))
        if needed > min(table.max_components, room):
            shown = f"{needed:,}" if needed < 10**12 else "over a trillion"
            remedy = "raise this, " if needed <= min(room, 10_000) else ""
            yield (
                "estimator.max_components",
                f"the noises' components combine in {shown} ways, each a filter of its own, and "
                f"{min(table.max_components, room):,} are allowed; {remedy}"
                "lower their `components`, or use ags_ekf",
            )
    if table.kind == "particle" or (table.kind in HORIZON_KINDS and table.arrival == "particle"):
        most = _MOST_NUMBERS // (size * max(table.horizon + 1, 10))
        if table.particles < 5 * size:
            yield "estimator.particles", f"are too few for {size} states; use {5 * size} or more"
        elif table.particles > most:
            yield "estimator.particles", f"are too many; use {most:,} or fewer, or shorten `horizon`"


def _filter(
    kind: str, table: EstimatorTable, system: System, loss: Loss, noise: "Noise | None", memory: int
) -> Recipe:
    if kind == "kf":
        from estimators.filters.exact import KalmanFilter

        return functools.partial(KalmanFilter, system, loss, fixed=table.as_printed)
    if kind == "rls":
        from estimators.filters.least_squares import RecursiveLeastSquares

        return functools.partial(RecursiveLeastSquares, system, loss, table.forgetting)
    if kind == "dae_ekf":
        from estimators.filters.algebraic import AlgebraicFilter

        return functools.partial(AlgebraicFilter, system, loss, augmented=table.variant == 2)
    if kind == "ukf":
        from estimators.filters.unscented import UnscentedKalmanFilter

        return functools.partial(UnscentedKalmanFilter, system, loss)
    if kind == "constrained_ags_ekf":
        from estimators.filters.truncated import TruncatedFilter

        return functools.partial(TruncatedFilter, system, loss)
    if kind in ("gsf", "agsf"):
        from estimators.filters.gaussian_sum import GaussianSumFilter

        kept: Any = "merged" if kind == "agsf" else "separate" if table.as_printed else "likeliest"
        return functools.partial(GaussianSumFilter, system, loss, noise, memory_of=kept, memory=memory)
    if kind == "particle":
        from estimators.filters.particle import ParticleFilter

        return functools.partial(
            ParticleFilter, system, loss, noise, particles=table.particles, memory=memory
        )
    return functools.partial(ExtendedKalmanFilter, system, loss)


def _collocation(system: System, loss: Loss, table: EstimatorTable) -> Estimator:
    from estimators.collocation.estimator import CollocationEstimator

    return CollocationEstimator(
        system, loss, table.horizon, hold_all=table.regularise == "all", max_iterations=table.max_iterations
    )
