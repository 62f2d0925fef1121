"""Model reduction and observers for the fluid bed dryer, beside the figures of Elkhashap and Abel."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.tools.studies.dryer_trials import (
    WATCHED,
    Start,
    Trajectory,
    dryer_site,
    from_a_random_start,
    full_order_run,
    reduced_run,
    varying_inputs,
)
from gateway.tools.studies.report import Report, target
from gateway.tools.studies.runs import in_parallel

_HOURS, _MOST_RUNS = 3, 4
_STARTS_A_SEED, _STARTS_A_JOB = 30, 50
_OTHER_ORDERS = (5, 9, 12)
_COARSE, _FINE = 100, 1000
_TIMED_STARTS, _TIMED_SAMPLES = 7, 40
# Milliseconds for the two models, the full-order filter and the two variants.
_TABLE_1 = {
    20: (1.20, 1.02, 48.06, 2.30, 4.53),
    100: (3.47, 0.94, 18876, 3.07, 4.63),
    200: (6.18, 0.96, None, 4.54, 6.16),
    1000: (39.9, 1.1, None, 67.1, 72.1),
}
_MOST_CELLS_UNREDUCED = 200


class Errors(NamedTuple):
    relative_mse: float
    largest: float
    at_the_outlet: float


def study(report: Report) -> None:
    site = dryer_site(report.overrides)
    cells, order = len(site.system.model.fields[0].weights), getattr(site.config.model, "order", 0)
    samples, runs = site.periods(_HOURS * 3600), min(report.seeds, _MOST_RUNS)
    report.begin(
        "# The fluid bed dryer, simulated\n\nThe paper gives no constants and no data, so the dryer is a "
        "stand-in. The plant is the full-order model, and each of its seven inputs steps about every five "
        "minutes. The paper's figures are in brackets."
    )
    orders = sorted({order, *_OTHER_ORDERS})
    jobs = {
        seed: functools.partial(reduction, seed, samples, orders, report.overrides) for seed in range(runs)
    }
    found = in_parallel("Reduction", jobs)
    worst = {r: Errors(*np.max([errors[r] for _, errors in found.values()], axis=0)) for r in orders}
    rows = [
        [
            str(r),
            f"{e.relative_mse:.2g}",
            f"{np.sqrt(e.relative_mse / 100):.2%}",
            f"{e.largest:.2g}",
            f"{e.at_the_outlet:.2g}",
        ]
        for r, e in worst.items()
    ]
    header = ["Order", "Relative MSE, %", "Its root", "Largest error, kg/kg", "At the outlet"]
    report.table(
        f"Figure 2: the reduced model at N = {cells}, worst of {runs} runs of {_HOURS} h", header, rows
    )

    truth, count = found[0][0], _STARTS_A_SEED * report.seeds
    settled = _random_starts(report, truth, order, count)
    ratio = _costs(report, order)
    targets = [
        target(f"Relative MSE at order {order}, in %", [worst[order].relative_mse], 0.3),
        target(f"Largest error at order {order}, in kg/kg", [worst[order].largest], 5e-3),
        target("Random starts from which variant 2 converges", [settled], count, at_least=True),
        target(f"Its step at N = {_FINE} over that at N = {_COARSE} (15.6)", [ratio], 1.5),
    ]
    report.table("Targets", ["Target", "Measured", "Met"], targets)
    if worst[order].largest > 5e-3 and (enough := [r for r in orders if worst[r].largest <= 5e-3]):
        report.say(f"Of the orders tried, the stand-in needs {enough[0]} for that largest error.")
    _plot(report, truth, reduced_run(site, truth.inputs[:900]), site.config.period)


def reduction(
    seed: int, samples: int, orders: Sequence[int], overrides: Sequence[str] = ()
) -> tuple[Trajectory, dict[int, Errors]]:
    site = dryer_site(overrides)
    truth, errors = full_order_run(site, varying_inputs(site, samples, seed)), {}
    for order in orders:
        apart = np.abs(
            reduced_run(dryer_site(overrides, order=order), truth.inputs).profiles - truth.profiles
        )
        errors[order] = Errors(
            100 * np.mean(apart**2) / np.mean(truth.profiles**2), apart.max(), apart[:, -1].max()
        )
    return truth, errors


def _random_starts(report: Report, truth: Trajectory, order: int, count: int) -> int:
    """Returns from how many the second variant converges."""
    site = dryer_site(report.overrides, cells=_COARSE)
    coarse, few = full_order_run(site, truth.inputs), max(count // 6, 1)
    cases = {
        "Variant 1": (truth, order, 1, True, count),
        "Variant 2": (truth, order, 2, True, count),
        "Variant 2 without its sensor": (truth, order, 2, False, few),
        f"Variant 2, N = {_COARSE}": (coarse, order, 2, True, few),
        f"Full order, N = {_COARSE}": (coarse, 0, 2, True, few),
    }
    jobs = {
        (label, first): functools.partial(
            _starts, *case[:4], range(case[4])[first : first + _STARTS_A_JOB], report.overrides
        )
        for label, case in cases.items()
        for first in range(0, case[4], _STARTS_A_JOB)
    }
    found: dict[str, list[Start]] = {}
    for (label, _), starts in in_parallel("Random starts", jobs).items():
        found.setdefault(label, []).extend(starts)
    times = {label: np.array([start.settled_after for start in starts]) for label, starts in found.items()}
    rows = [
        [
            label,
            f"{np.isfinite(t).sum()} of {len(t)}",
            f"{np.median(t):g}",
            f"{t.max():g}",
            f"{np.median([s.error for s in found[label]]):.2g}",
        ]
        for label, t in times.items()
    ]
    header = ["Filter", "Converged", "Median time, s", "Longest", "Final error, kg/kg"]
    report.table("Figures 3 and 5: random starts", header, rows)
    report.say(
        f"A start has converged if, from some time on and for the last minute of {WATCHED} samples at least, "
        "the profile's RMS error is within 0.005, the hold-up within 5 %, the porosity within 2 % and the "
        "saturation temperature within 1 %. In the paper variant 2 converges from 600 of 600, and variant 1 "
        "not from all. Here both solve the algebraic equations anew on each sample, which is why they "
        "differ so little."
    )
    return int(np.isfinite(times["Variant 2"]).sum())


def _starts(
    truth: Trajectory, order: int, variant: int, read: bool, seeds: range, overrides: Sequence[str]
) -> list[Start]:
    return [from_a_random_start(truth, seed, overrides, order, variant, read=read) for seed in seeds]


def _costs(report: Report, order: int) -> float:
    """Returns variant 2's cost on the fine grid over that on the coarse one. The grids take turns."""
    sites = {cells: dryer_site(report.overrides, cells=cells) for cells in _TABLE_1}
    plants = {
        cells: full_order_run(site, varying_inputs(site, _TIMED_SAMPLES, 0)) for cells, site in sites.items()
    }
    filters = [
        (cells, r, v)
        for r, v in ((0, 2), (order, 1), (order, 2))
        for cells in _TABLE_1
        if r or cells <= _MOST_CELLS_UNREDUCED
    ]
    seconds: dict[tuple[int, int, int], list[float]] = {key: [] for key in filters}
    for seed in range(_TIMED_STARTS):
        for cells, r, variant in filters:
            start = from_a_random_start(
                plants[cells], seed, report.overrides, r, variant, samples=_TIMED_SAMPLES
            )
            seconds[cells, r, variant].append(start.seconds)
    rows = []
    for cells, published in _TABLE_1.items():
        ours = [plants[cells].seconds, reduced_run(sites[cells], plants[cells].inputs).seconds]
        ours += [
            float(np.median(seconds.get((cells, r, v), np.nan))) for r, v in ((0, 2), (order, 1), (order, 2))
        ]
        rows.append(
            [
                str(cells),
                *(
                    "" if np.isnan(a) else f"{a * 1e3:.3g}" + (f" ({b:g})" if b else "")
                    for a, b in zip(ours, published, strict=True)
                ),
            ]
        )
    header = ["N", "Full model", "Reduced model", "Full-order filter", "Variant 1", "Variant 2"]
    report.table(
        "Table 1: CPU ms a step; a filter's includes the profile and its sigma at every cell", header, rows
    )
    return float(np.median(np.divide(seconds[_FINE, order, 2], seconds[_COARSE, order, 2])))


def _plot(report: Report, full: Trajectory, reduced: Trajectory, period: float) -> None:
    count, cells = reduced.profiles.shape
    times = np.arange(count) * period
    with report.plot("dryer", "Moisture along the bed", 2, 2) as panels:
        for panel, share in zip(panels, (0.0, 0.2, 0.5, 1.0), strict=True):
            cell = round(share * (cells - 1))
            panel.plot(times, full.profiles[:count, cell], "k--", label="Full order")
            panel.plot(times, reduced.profiles[:, cell], label="Reduced")
            panel.set_ylabel(f"c at {share:.0%} of the length")
