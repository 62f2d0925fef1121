"""One timed step of an estimator, wherever it runs."""

from dataclasses import dataclass
from time import perf_counter

from estimators.interface import Estimate, Estimator, Failure, Sample


@dataclass(frozen=True, slots=True)
class Request:
    sample: Sample
    anchor: Estimate | None
    """Where to go on from, whenever the estimator's own last result is not the one that was published."""


@dataclass(frozen=True, slots=True)
class Reply:
    outcome: Estimate | Failure
    milliseconds: float = 0.0


def answer(estimator: Estimator, request: Request) -> Reply:
    started = perf_counter()
    if request.anchor is not None:
        estimator.reset(request.anchor)
    outcome = estimator.step(request.sample)
    return Reply(outcome, (perf_counter() - started) * 1e3)
