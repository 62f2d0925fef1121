"""One timed step of an estimator, wherever it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter

from estimators.interface import Estimate, Estimator, Failure, Sample, Saved


@dataclass(frozen=True, slots=True)
class Request:
    samples: Sequence[Sample]
    """The new one comes last. Late readings have joined those before it since they were first given."""
    anchor: Estimate
    """The estimate before the first of them."""
    in_step: bool = False
    """Whether the estimator may go on from what it holds instead."""
    save: bool = False
    """Whether the reply should bring what the estimator then holds."""


@dataclass(frozen=True, slots=True)
class Reply:
    outcome: Estimate | Failure
    milliseconds: float = 0.0
    saved: Saved | None = None


def answer(estimator: Estimator, request: Request, earlier: list[Estimate] | None = None) -> Reply:
    """The estimates of any samples that are taken again are added to `earlier`."""
    started = perf_counter()
    *revised, newest = request.samples
    if not request.in_step or (revised and not estimator.amend(revised)):
        estimator.reset(request.anchor)
        for sample in revised:
            if isinstance(outcome := estimator.step(sample), Failure):
                return Reply(outcome)
            if earlier is not None:
                earlier.append(outcome)
    outcome = estimator.step(newest)
    milliseconds = (perf_counter() - started) * 1e3
    return Reply(outcome, milliseconds, estimator.save() if request.save else None)
