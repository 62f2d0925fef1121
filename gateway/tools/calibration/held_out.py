"""Checks a calibration with the engine itself, on the end of the data after a fit without it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimators.interface import Estimate
from gateway.site.site import Site
from gateway.tools.validation.periods import Period
from gateway.tools.validation.scoring import LEAD_IN, Scorer, Scores

MOST_HELD_OUT = 400  # samples
_FEWEST = 20


def length(periods: Sequence[Period], total: int) -> int:
    """How many of the last stretch's `periods` to hold out of `total` samples. Zero if too few."""
    count = min(total // 4, MOST_HELD_OUT, len(periods) - LEAD_IN - 1)
    return count if count >= _FEWEST else 0


def check(
    site: Site,
    periods: Sequence[Period],
    states: Mapping[str, float],
    references: Sequence[str],
    on_sample: Callable[[], None],
) -> Scores:
    """`periods` begin with a lead-in, before which the model had these `states`."""
    system, inputs = site.system, periods[0][0].inputs
    mean = np.array([states.get(state.name, 0.0) for state in system.states])
    mean = np.where(
        [s.name in states for s in system.states], mean, system.settled(mean, inputs).full().ravel()
    )
    scorer = Scorer(site.with_plain_filter(), {n: n for n in references if n not in site.tags}, on_sample)
    scorer.score(
        [(replace(snapshot, batch=""), seen) for snapshot, seen in periods],
        start=Estimate(mean, system.usual_estimate.covariance),
        thorough=False,
    )
    return scorer.scores
