"""The results tables of the thesis on abridged Gaussian sum filters, EMHE and RMHE, beside our own."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gateway.errors import BadInput
from gateway.tools.studies import thesis_gasifier
from gateway.tools.studies.report import Report
from gateway.tools.studies.runs import in_parallel, shipped_site
from gateway.tools.studies.thesis_cases import FAILING, PARTS, TABLES, TRIALS, Table
from gateway.tools.studies.thesis_targets import targets
from gateway.tools.studies.thesis_trials import Score, scores

_LEVEL_WITHIN = 1.1  # two figures that differ by less are in no order


def study(report: Report) -> None:
    tables = _chosen([*thesis_gasifier.TABLES, *TABLES], report.tables)
    with_gasifier = any(table in thesis_gasifier.TABLES for table in tables)
    known = (thesis_gasifier.trials() if with_gasifier else {}) | TRIALS
    trials = {table.trial: known[table.trial] for table in tables}
    for trial in trials.values():
        shipped_site(trial.site, *trial.sets, *report.overrides)  # a faulty --set is reported before any work
    report.begin(
        "# The thesis, simulated\n\n"
        f"Mean squared errors, as medians over {report.seeds} seeds, with the thesis's in brackets. It gives "
        "most of its noise only in figures, so ours is assumed, and only the order can be compared. Figures "
        "within 10 % count as level. *Covered* is the share of the errors within two sigmas, ideally 95 %."
    )
    jobs = {name: functools.partial(scores, t, report.seeds, report.overrides) for name, t in trials.items()}
    found = in_parallel("Trials", jobs)
    if with_gasifier:
        _observability(report)
    for table in tables:
        shown = {label: score for label, score in found[table.trial].items() if label.startswith(table.only)}
        (_errors if table.columns else _costs)(report, table, shown)
    if "noisy sensors" in found:
        _weights(report, found["noisy sensors"])
    if rows := list(targets(found)):
        report.table("Targets", ["Target", "Measured", "Met"], rows)


def _chosen(tables: Sequence[Table], wanted: Sequence[str]) -> list[Table]:
    def names(table: Table) -> set[str]:
        return {table.number, "6" if table.number[0] == "C" else table.number[0]}

    for name in wanted:
        if not any(name.upper() in names(table) for table in tables):
            choices = ", ".join(dict.fromkeys(table.number for table in tables))
            raise BadInput(
                f"--table {name}: is not in the study; give a chapter from 3 to 8, or one of {choices}"
            )
    return [table for table in tables if not wanted or names(table) & {name.upper() for name in wanted}]


def _observability(report: Report) -> None:
    rows, steps = thesis_gasifier.rank_tests(report.overrides)
    header = ["Placement", "Sensors", "Modes that fail the rank test", "States observable", "Detectable"]
    report.table("Table 3-3: sensors on the stand-in gasifier, of 239 states", header, rows)
    report.say(
        "A reads every state from node 6 down, B the wall there, and C the wall at nodes 6, 10 and 14. The "
        "thesis's gasifier passes the rank test with all three. The KF takes a 60 s sample in one step; "
        f"explicit steps would be stable from {steps:,} up, and the thesis takes 6,000,000."
    )


def _errors(report: Report, table: Table, found: Mapping[str, Score]) -> None:
    ours = {
        label: [score.mean_square(name, table.during, control=table.control) for name in table.columns]
        for label, score in found.items()
    }
    rows = [
        [
            label,
            *itertools.starmap(_beside, itertools.zip_longest(ours[label], table.published.get(label, ()))),
            "" if table.control else f"{score.coverage(table.columns, table.during):.0%}",
        ]
        for label, score in found.items()
    ]
    report.table(_heading(table), ["Method", *table.columns, "Covered"], rows)
    remarks = [table.note, *ordering(table.columns, ours, table.published or table.ranks)]
    for label, score in found.items():
        if score.outside:
            remarks.append(f"{label} left the bounds on {score.outside / score.samples:.0%} of the samples.")
        if score.fell_back:
            remarks.append(f"{label} failed on {score.fell_back} of {score.samples} samples, and fell back.")
    if any(remarks):
        report.say(" ".join(filter(None, remarks)))


def _costs(report: Report, table: Table, found: Mapping[str, Score]) -> None:
    first = next(iter(found))
    ours = {label: [score.cost(found[first])] for label, score in found.items()}
    theirs = {
        label: [(row[0] or 0.0) / (table.published[first][0] or 1.0)]
        for label, row in table.published.items()
    }
    rows = [
        [
            label,
            f"{np.median(score.seconds) * 1e3:.3g}",
            _beside(ours[label][0], theirs.get(label, [None])[0]),
        ]
        for label, score in found.items()
    ]
    report.table(_heading(table), ["Method", "CPU ms a step", "Against the first"], rows)
    if remarks := list(ordering(["cost"], ours, theirs)):
        report.say(" ".join(remarks))


def _weights(report: Report, found: Mapping[str, Score]) -> None:
    healthy = PARTS["I, before"]
    weights = {label: np.array(score.core_weights) for label, score in found.items() if "RMHE" in label}
    rows = [
        [label, f"{w[:, healthy].mean():.2f}", f"{w[:, FAILING].mean():.2f}"] for label, w in weights.items()
    ]
    report.table("Section 8.2.1.3: the mean weight of the core", ["Method", "Healthy", "Failing"], rows)
    printed, mended = (weights[label][:, healthy].mean() for label in ("RMHE ±6 as printed", "RMHE ±6"))
    report.say(
        "With three components and healthy sensors the core should weigh 1. As printed it weighs "
        f"{printed:.2f} (the thesis: 0), and with the log-determinant {mended:.2f}. "
        + ("That mends the failure." if mended > 0.9 > printed else "That does not show a failure mended.")
    )


def ordering(
    columns: Sequence[str], ours: Mapping[str, Sequence[float]], theirs: Mapping[str, Sequence[float | None]]
) -> Iterator[str]:
    """Sentences on each pair of methods that the thesis puts in an order."""
    holding, level, failing = [], [], dict[str, list[str]]()
    for index, column in enumerate(columns):
        given = {label: figure for label, row in theirs.items() if (figure := row[index]) is not None}
        pairs = [(a, b) for a, b in itertools.permutations(given, 2) if given[a] * _LEVEL_WITHIN < given[b]]
        broken = [(a, b) for a, b in pairs if not ours[a][index] * _LEVEL_WITHIN < ours[b][index]]
        for a, b in broken:
            found = "the reverse" if ours[b][index] * _LEVEL_WITHIN < ours[a][index] else "them level"
            failing.setdefault(f"the thesis has {a} below {b}, and we find {found}", []).append(column)
        if pairs and not broken:
            holding.append(column)
        elif given and not pairs:
            figures = [ours[label][index] for label in given]
            agreeing = max(figures) <= _LEVEL_WITHIN * min(figures)
            verdict = "so do we" if agreeing else "we do not"
            level.append(f"The thesis finds them level for {column}, and {verdict}.")
    if holding:
        yield f"The ordering holds for {', '.join(holding)}."
    for finding, where in failing.items():
        yield f"It does not hold for {', '.join(where)}: {finding}."
    yield from level


def _heading(table: Table) -> str:
    return f"{'Table' if '-' in table.number else 'Section'} {table.number}: {table.title}"


def _beside(ours: float, theirs: float | None) -> str:
    return f"{ours:.3g}" + ("" if theirs is None else f" ({theirs:.3g})")
