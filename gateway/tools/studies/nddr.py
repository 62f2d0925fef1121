"""Data reconciliation with bias estimation on the stirred tank of Pilario and Muñoz, beside their tables."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.interface import Array
from gateway.tools.simulator.scenario import Drift, SetPoint, load_scenario
from gateway.tools.studies.report import Report, target
from gateway.tools.studies.runs import Run, in_parallel, run_of, shipped_site

NAMES = ("A", "T", "A0", "T0")

_BIAS = 10.0  # sigmas
_LATE = (25.0, 175.0)  # seconds between which a bias begins mid-run
_SWARM = ("estimator.backend=swarm", "estimator.particles=200")
_SWARM_SEEDS, _SEEDS_A_JOB = 5, 10
_MEDIANS, _BEST = (88.0, 88.0, 65.0, 80.0), (94.53, 91.72)
_TABLE_3 = {"A": (88.86, 77.54), "T": (86.98, 88.48)}
_PUBLISHED = (
    ("The paper's best run, lag 2", "94.53", "91.72", "negative", "negative"),
    ("Liebman et al., as it quotes them", "87.8", "77.1", "negative", "65.7"),
    ("Tian et al., likewise", "83.58", "76.67", "negative", "72.11"),
)


@dataclass(frozen=True)
class Case:
    label: str
    biased: str = ""
    late: bool = False
    off_nominal: bool = False
    """Whether the plant's feed is drawn from the site's prior, and is not the paper's."""
    sets: tuple[str, ...] = ()


@dataclass(frozen=True)
class Score:
    reductions: Array
    lagged_reductions: Array
    bias_error: float
    """At the end, as a share of the bias."""
    blamed: list[str]
    """The sensors that are flagged at the end."""
    covered: float
    milliseconds: float
    overruns: int
    estimates: Array
    sigmas: Array


HEALTHY = Case("Fast path")
_OFF_NOMINAL = Case("Fast path, another feed on each seed", off_nominal=True)
_FILTER = Case("The fallback alone", sets=("estimator.kind=ekf",))
_SWARMING = Case("Swarm", sets=_SWARM)
BIASED = [
    Case(f"{name}, {'from mid-run' if late else 'from the start'}", name, late)
    for name in ("A", "T")
    for late in (False, True)
]


def study(report: Report) -> None:
    shipped_site("nddr", *report.overrides, *_SWARM)  # a faulty --set is reported before any work
    report.begin(
        "# Data reconciliation and bias estimation, simulated\n\n% SDR is by how much the standard "
        "deviation of the error is below that of the readings, over all 100 samples of a run. There are "
        f"{report.seeds} seeds. The estimator is not told which sensor is biased, nor when the feed steps. "
        "Only the rows with a lag use later readings, as the paper does."
    )
    batches = [(_SWARMING, range(seed, seed + 1)) for seed in range(min(report.seeds, _SWARM_SEEDS))]
    for case in (HEALTHY, _OFF_NOMINAL, _FILTER, *BIASED):
        batches += [
            (case, range(report.seeds)[n : n + _SEEDS_A_JOB]) for n in range(0, report.seeds, _SEEDS_A_JOB)
        ]
    found: dict[Case, list[Score]] = {}
    jobs = {batch: functools.partial(scores, *batch, report.overrides) for batch in batches}
    for (case, _), batch in in_parallel("Runs", jobs).items():
        found.setdefault(case, []).extend(batch)

    report.table("Table 2: % SDR without a gross error", ["Method", *NAMES], [*_healthy(found), *_PUBLISHED])
    covered = np.mean([score.covered for score in found[_OFF_NOMINAL]])
    report.say(f"With another feed on each seed, {covered:.0%} of the errors lie within two sigmas.")
    header = ["Bias", *NAMES, "Error of the bias", "Runs within 5 %", "Runs that flag it alone"]
    report.table(
        "Table 3: median % SDR with a bias of 10 sigmas", header, (_biased(c, found[c]) for c in BIASED)
    )
    report.say("The paper's figures, in brackets, are for a bias from the start on a known sensor.")
    _back_ends(report, found[HEALTHY], found[_SWARMING])
    report.table("Targets", ["Target", "Measured", "Met"], targets(found))
    _plot(report)


def simulated(case: Case, seed: int, overrides: Sequence[str] = ()) -> Run:
    site = shipped_site("nddr", *overrides, *case.sets)
    scenario, random = load_scenario(site, "nddr_steps"), np.random.default_rng([seed, 1])
    events, plant = list(scenario.events), site
    if case.biased:
        size, at = _BIAS * site.config.sensors[case.biased].sigma, case.late * random.uniform(*_LATE)
        events.append(Drift(kind="drift", sensor=case.biased, size=size, at=at))
    if case.off_nominal:
        feed = site.system.model.variables
        # Not so far below as to put the reaction out.
        shifts = {name: feed[name].sigma * max(random.standard_normal(), -0.5) for name in NAMES[2:]}
        moved = [
            f"model.parameters.{name}.value={(feed[name].value or 0.0) + by}" for name, by in shifts.items()
        ]
        plant = shipped_site("nddr", *overrides, *moved)
        events = [
            e.model_copy(update={"value": e.value + shifts[e.input]})
            for e in events
            if isinstance(e, SetPoint)
        ]
    return run_of(site, scenario.model_copy(update={"seed": seed, "events": events}), plant_site=plant)


def scores(case: Case, seeds: Sequence[int], overrides: Sequence[str] = ()) -> list[Score]:
    site = shipped_site("nddr", *overrides, *case.sets)
    bias = _BIAS * site.config.sensors[case.biased or NAMES[0]].sigma
    return [_score(simulated(case, seed, overrides), case.biased, bias, site.lag) for seed in seeds]


def _score(run: Run, biased: str, bias: float, lag: int) -> Score:
    truth = np.array([run.column(f"true.{name}") for name in NAMES])
    noise = np.array([run.column(name) for name in NAMES]) - truth
    if biased:  # the bias is no part of the readings' scatter
        row = noise[NAMES.index(biased)]
        row -= bias * (row > bias / 2)
    estimates = np.array([run.estimate(name) for name in NAMES])
    sigmas = np.array([[result.outputs[name].sigma for result in run.results] for name in NAMES])
    lagged = (
        np.array([[r.lagged[name].value for r in run.results[lag:]] for name in NAMES]) if lag else estimates
    )
    last = run.results[-1]
    return Score(
        reductions=100 * (1 - (estimates - truth).std(axis=1) / noise.std(axis=1)),
        lagged_reductions=100
        * (1 - np.nanstd(lagged - truth[:, : lagged.shape[1]], axis=1) / noise.std(axis=1)),
        bias_error=abs(last.sensors[biased].bias / bias - 1) if biased else 0.0,
        blamed=[name for name, sensor in last.sensors.items() if sensor.gross_error],
        covered=float(np.mean(np.abs(estimates - truth) <= 2 * sigmas)),
        milliseconds=float(np.median([result.solve_ms for result in run.results])),
        overruns=last.overruns,
        estimates=estimates,
        sigmas=sigmas,
    )


def targets(found: Mapping[Case, Sequence[Score]]) -> Iterator[list[str]]:
    for name, ours, least in zip(NAMES, _median(found[HEALTHY]), _MEDIANS, strict=True):
        yield target(f"Median % SDR of {name}", [ours], least, at_least=True)
    best = _best([score.reductions for score in found[HEALTHY]])
    for name, ours, least in zip(NAMES, best, _BEST, strict=False):
        yield target(f"Best run's % SDR of {name}", [ours], least, at_least=True)
    for case in BIASED:
        errors = [100 * score.bias_error for score in found[case]]
        yield target(
            f"Bias on {case.label}: its error in %, median and 95th percentile",
            np.percentile(errors, [50, 95]).tolist(),
            5,
        )
        for name, ours, least in zip(NAMES, _median(found[case]), _TABLE_3[case.biased], strict=False):
            yield target(f"Bias on {case.label}: % SDR of {name}", [ours], least, at_least=True)


def _healthy(found: Mapping[Case, Sequence[Score]]) -> Iterator[list[str]]:
    for case in (HEALTHY, _OFF_NOMINAL, _FILTER):
        yield [f"{case.label}, median", *_cells(_median(found[case]))]
    lagged = [score.lagged_reductions for score in found[HEALTHY]]
    yield ["Fast path, best run", *_cells(_best([score.reductions for score in found[HEALTHY]]))]
    yield ["Fast path with its lag, median", *_cells(np.median(lagged, axis=0))]
    yield ["Fast path with its lag, best run", *_cells(_best(lagged))]


def _biased(case: Case, found: Sequence[Score]) -> list[str]:
    cells, errors = _cells(_median(found)), np.array([score.bias_error for score in found])
    cells[:2] = (f"{ours} ({theirs})" for ours, theirs in zip(cells, _TABLE_3[case.biased], strict=False))
    alone = np.mean([score.blamed == [case.biased] for score in found])
    return [case.label, *cells, f"{np.median(errors):.1%}", f"{np.mean(errors <= 0.05):.0%}", f"{alone:.0%}"]


def _back_ends(report: Report, fast: Sequence[Score], swarm: Sequence[Score]) -> None:
    fast = fast[: len(swarm)]
    rows = [
        [
            label,
            *_cells(_median(found)),
            f"{np.median([s.milliseconds for s in found]):.3g}",
            str(sum(s.overruns for s in found)),
        ]
        for label, found in (("Fast path", fast), ("Swarm of 200", swarm))
    ]
    report.table(
        f"The two back ends, on {len(swarm)} seeds", ["Back end", *NAMES, "ms a step", "Failures"], rows
    )
    apart = np.array([np.abs(a.estimates - b.estimates) / a.sigmas for a, b in zip(fast, swarm, strict=True)])
    report.say(
        f"The swarm's estimates lie a median of {np.median(apart):.2g} sigmas from the fast path's, and "
        f"{np.percentile(apart, 99):.2g} at the 99th percentile. Both times include the bank of hypotheses."
    )


def _plot(report: Report) -> None:
    run = simulated(case := BIASED[-1], 0, report.overrides)
    times = [row.time for row in run.rows]
    with report.plot("nddr", f"A bias on {case.label}", 2, 2) as panels:
        for panel, name in zip(panels, NAMES, strict=True):
            panel.plot(times, run.column(name), ".", color="0.6", label="Reading")
            panel.plot(times, run.column(f"true.{name}"), "k--", label="Truth")
            panel.plot(times, run.estimate(name), label="Estimate")
            panel.set_ylabel(name)


def _median(found: Sequence[Score]) -> Array:
    return np.asarray(np.median([score.reductions for score in found], axis=0))


def _best(runs: Sequence[Array]) -> Array:
    """The one run that is best in A and T together."""
    return max(runs, key=lambda reductions: reductions[:2].sum())


def _cells(figures: Array) -> list[str]:
    return [f"{figure:.1f}" for figure in figures]
