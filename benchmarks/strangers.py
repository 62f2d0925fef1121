"""Default settings on models that nobody tuned: plants drawn at random, and reactors begun from a poor guess.

Run it with `python -m benchmarks.strangers`. All data are simulated. It exits with status 1 if a target is
missed.
"""

import argparse
import sys

import numpy as np

from tests.strangers import drawn, reactors
from tests.strangers.sites import KINDS

_FIRST_SEED = 3000  # the defaults were chosen on lower seeds
_RIGHT_WITHIN = 0.05


def plants(count, kind):
    verdicts = [drawn.judged(drawn.draw(seed), kind) for seed in range(_FIRST_SEED, _FIRST_SEED + count)]
    samples, good, wrong, locked_out = np.sum(verdicts, axis=0)
    worst = max(verdict.wrong / verdict.samples for verdict in verdicts)
    print(
        f"{count} plants, {kind}: {good / samples:.1%} Good, {wrong / samples:.2%} Good while wrong "
        f"({worst:.1%} on the worst), {locked_out} locked out",
        flush=True,
    )
    return wrong < 0.01 * samples and not locked_out


def reactor(name, count, kind):
    honest = right = 0
    for scored in reactors.runs(reactors.REACTORS[name], kind, range(_FIRST_SEED, _FIRST_SEED + count), True):
        honest += not any(scored.wrong(state).any() for state in scored.truth)
        right += all(
            abs(scored.values(state)[-1] - truth[-1]) < _RIGHT_WITHIN for state, truth in scored.truth.items()
        )
    print(
        f"{name}, {kind}: of {count} seeds, {honest} never Good while wrong, {right} right in the end",
        flush=True,
    )
    return kind != "mhe" or honest == right == count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=100, help="for each reactor")
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    given = parser.parse_args()
    met = [
        reactor(name, given.seeds, kind) for kind in given.kinds for name in reactors.REACTORS if given.seeds
    ]
    met += [plants(given.plants, kind) for kind in given.kinds if given.plants]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
