"""Chapter 3 on the stand-in gasifier: where to put sensors, and what a wrong model does."""

import math
from collections.abc import Sequence

import numpy as np

from estimators.analysis.linear import linearisations
from estimators.analysis.observability import observability, unseen_modes
from gateway.tools.studies.runs import shipped_site
from gateway.tools.studies.thesis_cases import Table
from gateway.tools.studies.thesis_trials import Method, Trial

_FIRST_NODE = 6  # those above it are too hot for any sensor
_SENSOR_SHARE = 0.002  # of the steady value
_LOADS = (0.9, 0.8, 0.7, 0.6, 0.7, 0.8, 0.9, 1.0)
_COLUMNS = ("Tw_2", "slag_4", "slag_14", "CO_4", "Tw_8")
_FIXED = {"kind": "kf", "as_printed": True}

_LEVEL = {f"KF as printed, {name}": (1, None, None, None, None) for name in "ABC"}

TABLES = [
    Table(
        "3.3.1",
        "the stand-in gasifier, started 10 % low",
        "gasifier, steady",
        _COLUMNS,
        note="Tw_2 is the hot spot. The thesis has plots only, and finds the EKF no better than the KF.",
        ranks=_LEVEL | {"EKF, C": (1, None, None, None, None)},
    ),
    Table("3.3.1", "cost on the stand-in gasifier", "gasifier, steady", ()),
    Table(
        "3.3.2", "its load goes down to 60 % and back", "gasifier, load", _COLUMNS, ranks=_LEVEL, only="KF"
    ),
    Table(
        "3.3.3",
        "the same, with a model in which the gas's speed ignores the load",
        "gasifier, load",
        _COLUMNS,
        ranks={"Wrong model, A": (2, None, None, 1, 1), "Wrong model, C": (1, None, None, 2, 2)},
        only="Wrong",
    ),
]


def placements() -> dict[str, tuple[str, ...]]:
    """What each adds to the site's three thermocouples."""
    site = shipped_site("gasifier")
    reachable = {
        state.name: f"sensors.{state.name}={{node='s={state.name}', sigma={_SENSOR_SHARE * size:.3g}}}"
        for state, size in zip(site.system.states, site.system.scale, strict=True)
        for place in [state.name.rpartition("_")[2]]
        if (place == "zone" or int(place) >= _FIRST_NODE) and state.name not in site.config.sensors
    }
    wall = [text for name, text in reachable.items() if name.startswith("Tw_") and name != "Tw_zone"]
    return {"A": tuple(reachable.values()), "B": tuple(wall), "C": ()}


def trials() -> dict[str, Trial]:
    sets, wrong = placements(), "model.parameters.velocity_share=0"
    fixed = [Method(f"KF as printed, {name}", _FIXED, sets=added) for name, added in sets.items()]
    renewed, extended = Method("KF, C", {"kind": "kf"}), Method("EKF, C", {"kind": "ekf"})
    misled = [Method(f"Wrong model, {name}", _FIXED, sets=(*sets[name], wrong)) for name in "AC"]
    steps = [
        {"kind": "set_point", "input": "load", "at": 300 * number, "value": load}
        for number, load in enumerate(_LOADS, start=1)
    ]
    return {
        name: Trial("gasifier", (), samples, methods, start, events, wandering=True, plant_sets=sets["A"])
        for name, samples, methods, start, events in (
            ("gasifier, steady", 5, [*fixed, renewed, extended], 0.9, []),
            ("gasifier, load", 42, [*fixed, renewed, *misled], 1.0, steps),
        )
    }


def rank_tests(overrides: Sequence[str]) -> tuple[list[list[str]], int]:
    """A row for each placement; and the explicit steps that a sample would need to be stable."""
    rows, fastest = [], 0.0
    for name, added in placements().items():
        system = shipped_site("gasifier", *added, *overrides).system
        linear = linearisations(system, _COLUMNS)[0]
        seen, fastest = observability(linear), np.abs(np.linalg.eigvals(linear.rates)).max()
        counts = len(system.sensors), unseen_modes(linear), seen.observable.sum(), seen.detectable.sum()
        rows.append([name, *map(str, counts)])
    return rows, math.ceil(fastest / 2)
