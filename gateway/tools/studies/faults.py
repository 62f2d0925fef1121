"""`softsensor study faults`: sensor faults against real upsets, on the line of feeder_blender.toml."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from gateway.engine.quality import Status
from gateway.site.site import Site
from gateway.tools.simulator.scenario import Scenario, Upset
from gateway.tools.studies.fault_cases import CASES, FLOW, HEADLINE, NIR, ONSET
from gateway.tools.studies.report import Report
from gateway.tools.studies.runs import Run, in_parallel, run_of, shipped_site

_UNPROTECTED = "faults.enabled=false"
_FALLBACK = "Its fallback alone"
ESTIMATORS = {
    "As shipped": (),
    _FALLBACK: ("estimator.kind=ekf",),
    "Plain EKF": (_UNPROTECTED, "estimator.kind=ekf", "estimator.loss=least_squares"),
    "Plain Welsch MHE": (_UNPROTECTED,),
}
_WRONG_BY = 0.005
_GROSS = 5.0  # sigmas
_NAMED_WITHIN = 30  # seconds

Tally = dict[str, tuple[float, float]]
"""Each measure as a sum and what it is to be divided by, so that runs can be pooled."""


def study(report: Report) -> None:
    shipped_site("feeder_blender", *report.overrides)  # a faulty --set is reported before any work
    report.begin(
        "# Sensor faults and real upsets, simulated\n\n"
        f"feeder_blender.toml over {report.seeds} seeds, which take signs and sizes in turn: half, once and "
        "twice a drift of 0.02 or a change in feed of 20 %. Each case is scored only over "
        "the fault and its aftermath, which is mostly 90 s."
    )
    seeds = range(report.seeds)
    jobs = {
        (case, name, seed): partial(tally, case, seed, (*report.overrides, *overrides))
        for case in CASES
        for name, overrides in ESTIMATORS.items()
        for seed in seeds
        if case in HEADLINE or name != _FALLBACK
    }
    tallies = in_parallel("Faults", jobs)
    found = {(c, n): pooled([tallies[c, n, seed] for seed in seeds]) for c, n, first in jobs if not first}
    report.table(
        "Mean error of the outlet concentration",
        ["Case", "Target", *ESTIMATORS],
        (
            [name, str(case.target or ""), *(_cell(found.get((name, e), {}), "error") for e in ESTIMATORS)]
            for name, case in CASES.items()
        ),
    )
    shipped = {name: found[name, "As shipped"] for name in CASES}
    shipped["All of these"] = pooled([one for (_, name, _), one in tallies.items() if name == "As shipped"])
    for title, columns in _TABLES.items():
        rows = [[name, *(_cell(figures, key) for key in columns)] for name, figures in shipped.items()]
        report.table(f"As shipped: {title}", ["Case", *columns.values()], rows)
    _plot(report)


_TABLES = {
    "the estimate": {
        "flow error": "Flow error, kg/h",
        "good": "Good, %",
        "good but wrong": f"Good and wrong by {_WRONG_BY}, %",
        "covered": "Truth in the 95 % interval, %",
        "error over sigma": "RMS of error / sigma",
    },
    "flags and diversion": {
        "caught": "5-sigma errors flagged, %",
        "false flags": "Healthy sensors flagged, %",
        "named": "Upset named, %",
        "false upsets": "False upsets, %",
        "diverted": "Out-of-spec mass diverted, %",
        "wasted": "Good mass diverted, %",
    },
}


def _cell(figures: dict[str, float], key: str) -> str:
    if key not in figures:
        return ""
    digits = {"error": 5, "flow error": 3, "error over sigma": 2}.get(key)
    return f"{figures[key]:.{digits}f}" if digits else f"{100 * figures[key]:.1f}"


def pooled(tallies: Sequence[Tally]) -> dict[str, float]:
    """Leaves out a measure that had nothing to count."""
    sums: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    for one in tallies:
        sums.update({key: total for key, (total, _) in one.items()})
        counts.update({key: count for key, (_, count) in one.items()})
    figures = {key: sums[key] / count for key, count in counts.items() if count > 0}
    return figures | {"error over sigma": figures["error over sigma"] ** 0.5}


def _run(case: str, seed: int, overrides: Sequence[str]) -> tuple[Site, Scenario, Run]:
    site, scenario = (
        shipped_site("feeder_blender", *overrides, *CASES[case].overrides),
        CASES[case].scenario(seed),
    )
    return site, scenario, run_of(site, scenario)


def tally(case: str, seed: int, overrides: Sequence[str] = ()) -> Tally:
    site, scenario, whole = _run(case, seed, overrides)
    span = slice(*CASES[case].scored)
    run = Run(whole.rows[span], whole.results[span])
    error, outputs = np.abs(run.error(NIR)), [result.outputs[NIR] for result in run.results]
    sigma, good = np.array([o.sigma for o in outputs]), np.array([o.status is Status.GOOD for o in outputs])
    measures = {
        "error": error,
        "flow error": np.abs(run.error(FLOW)),
        "good": good,
        "good but wrong": good & (error > _WRONG_BY),
        "covered": error <= 1.96 * sigma,
        "error over sigma": (error / sigma) ** 2,
        **_flags(site, scenario, run),
        **_upsets(site, scenario, run),
    }
    found = {
        key: (float(np.nansum(values)), float(np.isfinite(values).sum())) for key, values in measures.items()
    }
    if NIR in site.specifications:
        (lowest, highest), truth, flow = (
            site.specifications[NIR],
            run.column(f"true.{NIR}"),
            run.column(f"true.{FLOW}"),
        )
        bad, diverted = (truth < lowest) | (truth > highest), np.array([bool(r.divert) for r in run.results])
        for key, which in (("diverted", bad), ("wasted", ~bad)):
            found[key] = (float(flow[which & diverted].sum()), float(flow[which].sum()))
    return found


def _flags(site: Site, scenario: Scenario, run: Run) -> dict[str, np.ndarray]:
    """Of the gross errors, which are flagged; and on which samples any sensor without a fault is."""
    faulty = {getattr(e, "sensor", None) for e in scenario.events if e.kind in ("drift", "frozen", "outlier")}
    caught, false = [], np.zeros(len(run.rows), dtype=bool)
    for sensor in site.system.sensors:
        flagged = np.array([result.sensors[sensor.name].gross_error for result in run.results])
        if sensor.name in faulty:
            error = np.abs(run.column(sensor.name) - run.column(f"true.{sensor.measures}"))
            caught += flagged[error >= _GROSS * sensor.sigma].tolist()
        else:
            false |= flagged
    return {"caught": np.array(caught, dtype=bool), "false flags": false}


def _upsets(site: Site, scenario: Scenario, run: Run) -> dict[str, np.ndarray]:
    """Whether a parameter's tag is on once it has been 5 % off for a while; and whether any other's is."""
    named, false = [], np.zeros(len(run.rows), dtype=bool)
    for name in site.upsets:
        tag = np.array([result.upsets[name] for result in run.results])
        events = [event for event in scenario.events if isinstance(event, Upset) and event.parameter == name]
        if not events:
            false |= tag
        for event in events:
            factors = [[event.factor_at(row.time - ago) for ago in (0, _NAMED_WITHIN)] for row in run.rows]
            named += tag[(np.abs(np.array(factors) - 1) >= 0.05).all(axis=1)].tolist()
    return {"named": np.array(named, dtype=bool), "false upsets": false}


def _plot(report: Report) -> None:
    shown = [name for name in ESTIMATORS if name != _FALLBACK]
    jobs = {
        (c, e): partial(_run_alone, c, (*report.overrides, *ESTIMATORS[e])) for c in HEADLINE for e in shown
    }
    runs = in_parallel("Plot", jobs)
    with report.plot("concentration", "The outlet concentration, seed 0", len(HEADLINE), 1) as panels:
        for panel, case in zip(panels, HEADLINE, strict=True):
            ours, span = runs[case, shown[0]], slice(ONSET - 30, ONSET + 200)
            time = np.arange(len(ours.rows))[span]
            panel.plot(time, ours.column(NIR)[span], ".", color="0.7", markersize=3, label="NIR")
            for name in shown:
                panel.plot(time, runs[case, name].estimate(NIR)[span], linewidth=1.2, label=name)
            panel.plot(time, ours.column(f"true.{NIR}")[span], "k:", label="truth")
            panel.set_title(case, fontsize="medium")


def _run_alone(case: str, overrides: Sequence[str]) -> Run:
    return _run(case, 0, overrides)[2]
