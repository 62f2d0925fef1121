"""How the shipped feeder and blender site copes with simulated NIR drifts. Run it with `make drifts`."""

import itertools
from pathlib import Path

import numpy as np

from gateway.historian.replay import replay
from gateway.simulator.plant import Plant
from gateway.simulator.scenario import Scenario
from gateway.site.site import load_site

NIR = "C_B1_out"
ONSETS, SIZES, SEEDS = (20, 60, 200), (0.005, 0.01, 0.02), range(10)
RAMP, HOLD = 20, 50


def outcome(site, onset, size, seed):
    """The mean error over the whole drift, and the share of its plateau that is flagged."""
    drift = {"kind": "drift", "sensor": NIR, "at": onset, "size": size, "ramp": RAMP, "hold": HOLD}
    wander = {"feed_factor_F1": 0.0002, "feed_factor_F2": 0.0002}
    scenario = Scenario.model_validate({"format": 1, "seed": seed, "wander": wander, "events": [drift]})
    rows = list(itertools.islice(Plant(site, scenario).rows(), onset + 2 * RAMP + HOLD))
    results = [result for _, result in replay(site, rows)]
    errors = [r.outputs[NIR].value - row.values[f"true.{NIR}"] for r, row in zip(results, rows, strict=True)]
    flagged = [result.sensors[NIR].gross_error for result in results[onset + RAMP : onset + RAMP + HOLD]]
    return np.abs(errors[onset:]).mean(), np.mean(flagged)


def main():
    site = load_site(Path("feeder_blender"))
    print("| Drift begins | " + " | ".join(f"By {size}" for size in SIZES) + " |")
    print("|---" * (len(SIZES) + 1) + "|")
    for onset in ONSETS:
        cells = []
        for size in SIZES:
            error, flagged = np.mean([outcome(site, onset, size * (-1) ** s, s) for s in SEEDS], axis=0)
            cells.append(f"{error:.5f} ({flagged * 100:.0f} %)")
        print(f"| {onset} s after start | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
