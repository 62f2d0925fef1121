"""How often `calibrate`'s 95 % intervals hold the truth, on simulated runs.

python benchmarks/calibration.py [--seeds 40] [--only TEXT]

Width is the median half-interval over 1.96 times the RMS error, so 1 is just wide enough.
"""

import argparse
import itertools
import math
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from estimators.calibration.predictor import Key
from gateway.engine.readings import Row
from gateway.site.site import load_site
from gateway.tools.calibration.procedure import Procedure
from gateway.tools.calibration.stretches import select
from gateway.tools.calibration.unknowns import Request
from gateway.tools.simulator.plant import Plant
from gateway.tools.simulator.scenario import Scenario


class Case(NamedTuple):
    site: str
    samples: int
    truth: dict[str, tuple[str, float]]
    """For each fitted name, its key in the site file and its true value."""
    steps: list[tuple[int, str, float]]
    scenario: dict = {}
    lag: float = 0.0
    """The correlation of the sensors' noise from one sample to the next."""
    outliers: float = 0.0
    share_of_seeds: float = 1.0


HEATER = Case(
    "heater_board",
    400,
    {
        name: (f"model.parameters.{name}", value)
        for name, value in {"U": 6.0, "a1": 0.009, "tau": 25.0}.items()
    },
    [(30, "Q1", 100), (300, "Q1", 5), (450, "Q2", 80), (600, "Q1", 70), (900, "Q1", 20)],
)
LINE = Case(
    "feeder_blender",
    600,
    {
        "alpha_F1": ("model.feeders.F1.alpha", 1.4e-5),
        "alpha_F2": ("model.feeders.F2.alpha", 0.9e-5),
        "beta_F2": ("model.feeders.F2.beta", 0.7),
        "alpha_B1": ("model.blenders.B1.alpha", 0.004),
        "beta_B1": ("model.blenders.B1.beta", 0.8),
        "gamma_B1": ("model.blenders.B1.gamma", 1.2),
    },
    [
        *((60, "omega_F1", 40), (130, "omega_B1", 60), (200, "omega_F2", 120), (270, "omega_F1", 15)),
        *((340, "omega_B1", 140), (410, "omega_F2", 260), (520, "omega_F1", 50)),
    ],
    {"wander": {"feed_factor_F1": 2e-4, "feed_factor_F2": 2e-4}},
    share_of_seeds=0.5,
)
FAULTS = [
    {"kind": "drift", "sensor": "C_B1_out", "at": 150, "size": 0.02, "ramp": 10, "hold": 40},
    {"kind": "upset", "parameter": "feed_factor_F1", "at": 380, "factor": 0.8},
    {"kind": "refill", "hopper": "M_F2", "at": 470, "signalled": False},
]
CASES = {
    "heater, white noise": HEATER,
    "heater, lag 0.9": HEATER._replace(lag=0.9),
    "heater, lag 0.98": HEATER._replace(lag=0.98),
    "heater, lag 0.9, 5 % outliers": HEATER._replace(lag=0.9, outliers=0.05),
    "heater, process noise": HEATER._replace(scenario={"wander": {"H1": 0.07, "H2": 0.07}}),
    "line, white noise": LINE,
    "line, lag 0.8": LINE._replace(lag=0.8),
    "line, outliers, drift, upset, refill": LINE._replace(
        scenario=LINE.scenario | {"events": FAULTS}, outliers=0.03
    ),
    "line, 5 compartments for 3": LINE._replace(
        truth=LINE.truth | {"compartments_B1": ("model.blenders.B1.compartments", 5)}, share_of_seeds=0.1
    ),
}


def run(case: Case, seed: int) -> list[Row]:
    plant = load_site(Path(case.site), [f"{key}={value}" for key, value in case.truth.values()])
    events = [
        {"kind": "set_point", "at": at, "input": name, "value": float(to)} for at, name, to in case.steps
    ]
    events += case.scenario.get("events", [])
    scenario = Scenario.model_validate(
        {"format": 1, "seed": seed, "noise": 0.0, **case.scenario, "events": events}
    )
    rows, random = (
        list(itertools.islice(Plant(plant, scenario).rows(), case.samples)),
        np.random.default_rng([seed, 1]),
    )
    for name, sensor in plant.config.sensors.items():
        noise = signal.lfilter(
            [math.sqrt(1 - case.lag**2)], [1, -case.lag], random.standard_normal(len(rows) + 500)
        )
        wild = (random.random(len(rows)) < case.outliers) * random.uniform(8, 60, len(rows))
        for row, error in zip(rows, noise[500:] + wild, strict=True):
            row.values[name] += sensor.sigma * error
    return rows


def measure(title: str, case: Case, seeds: int) -> None:
    site, started = load_site(Path(case.site)), time.process_time()
    errors, halves, covered, sigmas, counted = [], [], [], [], []
    for seed in range(seeds):
        outcome = Procedure(
            site, select(site, [run(case, seed)], []).stretches, Request(list(case.truth))
        ).run()
        found = [(c.interval, case.truth[name][1]) for name, c in outcome.calibration.constants.items()]
        errors.append([interval.value / true - 1 for interval, true in found])
        halves.append([(interval.highest - interval.lowest) / 2 / true for interval, true in found])
        covered += [interval.lowest <= true <= interval.highest for interval, true in found]
        sigmas += [outcome.values[Key("sigma", n)] / s.sigma for n, s in site.config.sensors.items()]
        counted += [count.value == case.truth[name][1] for name, count in outcome.counts.items()]
    rms = np.sqrt(np.mean(np.square(errors), axis=0))
    widths = np.median(halves, axis=0) / (1.96 * rms)
    print(
        f"{title:38} {seeds:3} seeds  covered {np.mean(covered):4.0%}  "
        f"width {widths.min():.1f} to {widths.max():.1f}  "
        f"RMS error {rms.min():.1%} to {rms.max():.1%}  sigma {np.median(sigmas):.2f} of the true  "
        f"{(time.process_time() - started) / seeds:.1f} s each"
        + (f"  count right {sum(counted)} of {seeds}" if counted else ""),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    for name, chosen in CASES.items():
        if arguments.only in name:
            measure(name, chosen, math.ceil(arguments.seeds * chosen.share_of_seeds))
