"""Times the daemon's cycle on this machine, over a simulated quiet plant."""

import itertools
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from estimators.interface import Failure
from gateway.cycle.cycle import Cycle
from gateway.cycle.stepping import answer
from gateway.historian.replay import snapshots
from gateway.simulator.plant import Plant
from gateway.simulator.scenario import Scenario
from gateway.site.site import Site

_SAMPLES = 100  # beyond a full window
_SECONDS, _FEWEST = 5.0, 3


@dataclass(frozen=True)
class Timing:
    """Each time is in seconds: a whole cycle, with the primary and the fallback one after the other."""

    samples: int
    median: float
    longest: float
    failures: list[str]
    compiled: bool


def time_cycle(site: Site) -> Timing | None:
    """None if no estimate ever starts."""
    # Whoever runs this may not be the daemon's user, and so must not create its store.
    store = site.config.store.model_copy(update={"path": None})
    site = replace(site, config=site.config.model_copy(update={"store": store}))
    cycle, primary = Cycle(site), site.primary()()
    rows = Plant(site, Scenario(format=1)).rows()
    times, failures = list[float](), []
    for _, snapshot in itertools.islice(snapshots(site, rows), site.config.estimator.horizon + _SAMPLES):
        started = perf_counter()
        reply = answer(primary, request) if (request := cycle.begin(snapshot)) else None
        cycle.finish(reply)
        if reply is not None:
            times.append(perf_counter() - started)
            failures += [reply.outcome.reason] if isinstance(reply.outcome, Failure) else []
        if sum(times) > _SECONDS and len(times) >= _FEWEST:
            break
    if not times:
        return None
    return Timing(
        len(times), float(np.median(times)), max(times), failures, getattr(primary, "compiled", False)
    )
