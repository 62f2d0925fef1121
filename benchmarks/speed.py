"""Times the MHE's whole step beside CasADi + fatrop on the same windows of a simulated run.

Run it with `make bench`. It fails if the fast path is not ahead, or if the two disagree.
"""

import contextlib
import itertools
import platform
import sys
import tempfile
import time
from pathlib import Path

import casadi as ca
import numpy as np
from fatrop_peer import Fatrop

from estimators.losses import Loss
from gateway.historian.replay import snapshots
from gateway.simulator.plant import Plant
from gateway.simulator.scenario import Scenario
from gateway.site.site import load_site

SAMPLES, SETTLED_AFTER = 400, 100
AGREEMENT = 0.05  # standard deviations of the estimate

LARGE_LINE = [
    "model.feeders.F3={ into = 'B2', capacity = 0.5 }",
    "model.blenders.B1={ compartments = 6, into = 'B2' }",
    "model.blenders.B2={ compartments = 6 }",
    "model.parameters.feed_factor_F3={ sigma = 0.05, noise = 0.0002 }",
    "inputs.omega_F3={ node = 's=omega_F3', nominal = 1.0 }",
    "inputs.omega_B2={ node = 's=omega_B2', nominal = 100.0 }",
    "sensors.M_F3={ node = 's=M_F3', sigma = 0.0005 }",
    "sensors.F_B1_out.measures=F_B2_out",
    "sensors.C_B1_out.measures=C_B2_out",
    "estimator.horizon=30",
]
GROSS_ERRORS = Scenario.model_validate(
    {
        "format": 1,
        "wander": {"feed_factor_F1": 0.0002, "feed_factor_F2": 0.0002},
        "events": [
            {"kind": "drift", "sensor": "F_B1_out", "at": 120, "size": 2.16, "ramp": 20, "hold": 50},
            {"kind": "outlier", "sensor": "M_F1", "at": 230, "size": 0.05},
            {"kind": "set_point", "input": "omega_F1", "at": 250, "value": 24.0},
            {"kind": "drift", "sensor": "C_B1_out", "at": 260, "size": 0.02, "ramp": 20, "hold": 50},
        ],
    }
)


def measure(overrides):
    """Seconds per step of each contender, and how far each one's estimate lay from the fast path's."""
    site = load_site(Path("feeder_blender"), overrides)
    system, table = site.system, site.config.estimator
    ours = {
        "fast path, compiled": site.primary()(),
        "fast path, no compiler": load_site(site.path, [*overrides, "estimator.compile=false"]).primary()(),
    }
    fast, peers = ours["fast path, compiled"], {}
    if not fast.compiled:
        sys.exit("This benchmark needs a C compiler.")
    times, distances = {}, {}

    rows = itertools.islice(Plant(site, GROSS_ERRORS).rows(), SAMPLES)
    for step, (_, snapshot) in enumerate(snapshots(site, rows)):
        sample = system.sample(snapshot.mean_inputs, snapshot.readings, first=step == 0)
        states, disturbances = _shifted_solution(system, fast.window, sample)
        outcomes = {}
        for name, estimator in ours.items():
            if step == 0:
                estimator.reset(system.prior(snapshot.inputs, snapshot.readings))
            started = time.perf_counter()
            estimate = estimator.step(sample)
            outcomes[name] = time.perf_counter() - started, estimate.mean
        deviation = np.sqrt(estimate.covariance.diagonal())
        if step == SETTLED_AFTER:
            loss = Loss(table.loss, table.loss_constant)
            for name, compiled in (("fatrop, compiled", True), ("fatrop, no compiler", False)):
                peers[name] = Fatrop(system, loss, fast.window, deviation, compiled)
        if step >= SETTLED_AFTER:
            outcomes |= {name: peer.solve(states, disturbances) for name, peer in peers.items()}
            for name, (seconds, mean) in outcomes.items():
                times.setdefault(name, []).append(seconds)
                distance = np.abs(mean - outcomes["fast path, compiled"][1]) / deviation
                distances.setdefault(name, []).append(distance.max())
    return f"{len(system.states)} states, horizon {table.horizon}", times, distances


def _shifted_solution(system, window, sample):
    """The warm start that the fast path itself gets."""
    newest = system.advance(window.states[-1], sample.mean_inputs, sample.elapsed).full().T
    disturbances = (np.sqrt(window.process_variance) * window.adjoints)[2:]
    return np.vstack([window.states[1:], newest]), np.pad(disturbances, ((0, 2), (0, 0)))


def main():
    print(f"Python {platform.python_version()}, CasADi {ca.__version__}, {platform.machine()}\n")
    print(
        "| Problem | Solver | Median, ms | 99th percentile, ms | Time over ours | Largest distance, sigmas |"
    )
    print("|---|---|---|---|---|---|")
    passed = True
    for overrides in ([], LARGE_LINE):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # for CasADi's JIT files
            problem, times, distances = measure(overrides)
        ours = np.median(times["fast path, compiled"])
        for name, seconds in times.items():
            median, slow, distance = np.median(seconds), np.percentile(seconds, 99), np.max(distances[name])
            figures = f"{median * 1e3:.2f} | {slow * 1e3:.2f} | {median / ours:.1f} | {distance:.3f}"
            print(f"| {problem} | {name} | {figures} |", flush=True)
            passed &= bool(distance <= AGREEMENT and (median > ours or not name.startswith("fatrop")))
    if not passed:
        sys.exit("The fast path is behind fatrop, or they found different optima.")


if __name__ == "__main__":
    main()
