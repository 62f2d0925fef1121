"""`validate`: from a site and recorded files to scores, a verdict and a report."""

import itertools
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from gateway.engine.soft_sensor import SoftSensor
from gateway.errors import BadInput
from gateway.site.site import Site
from gateway.tools.cli.progress import progress_bars, reading
from gateway.tools.cli.tables import print_tables
from gateway.tools.historian.recording import Recording, open_runs
from gateway.tools.historian.writing import text_writer
from gateway.tools.report.digest import Digest, reference_columns
from gateway.tools.report.page import render
from gateway.tools.validation import verdict
from gateway.tools.validation.periods import periods
from gateway.tools.validation.scoring import Scorer

MOST_SAMPLES = 20_000  # of a run


def validate_files(site: Site, data: Sequence[Path], report: Path | None) -> bool:
    """Whether the site has passed."""
    if not site.config.sensors and not site.config.labs and not reference_columns(site):
        raise BadInput(f"{site.path}: has no sensor or output to score; add one")
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bars())
        write = stack.enter_context(text_writer(report, [*data, site.path], "--report")) if report else None
        with reading(progress):
            runs = stack.enter_context(open_runs(data, site, reference_columns(site)))
        present = set().union(*(run.variables for run in runs))
        references = {column: name for column, name in reference_columns(site).items() if column in present}
        lengths = [int(run.duration / site.config.period) + 1 for run in runs]
        bar = progress.add_task("Scoring", total=sum(min(length, MOST_SAMPLES) for length in lengths))
        scorer = Scorer(site, references, lambda: progress.advance(bar))
        for run in runs:
            scorer.score(list(itertools.islice(periods(site, run.rows(), references), MOST_SAMPLES)))
        scores, remarks = (
            scorer.scores,
            [remark for run in runs for remark in (*run.origins(), *run.remarks())],
        )
        remarks += [f"Warning, {count}x: {text}" for text, count in scores.warnings.items()]
        if max(lengths) > MOST_SAMPLES:
            remarks.append(f"Note: only the first {MOST_SAMPLES:,} samples of a run are scored.")
        tables = verdict.errors_table(scores), verdict.flags_table(site, scores)
        failures = [f"Failed: {text}." for text in verdict.shortcomings(site, scores)]
        good = verdict.percent(scores.good / max(scores.samples, 1))
        summary = [
            f"Every output is Good on {good} of {scores.samples:,} samples.",
            *failures,
            f"Verdict: {'fail' if failures else 'pass'}.",
        ]
        if write:
            rows = [
                f"{row[0]}: " + "; ".join(f"{h} {c}" for h, c in zip(table[0][1:], row[1:], strict=True) if c)
                for table in tables
                for row in table[1:]
            ]
            write(_page(site, runs[0], [*reversed(summary), *rows, *remarks]))
    for remark in [*(f"Warning: {site.path}: {warning}." for warning in site.warnings), *remarks]:
        print(remark, file=sys.stderr)
    print_tables(*tables)
    print(*summary, sep="\n")
    return not failures


def _page(site: Site, run: Recording, remarks: list[str]) -> str:
    digest = Digest(site.config.estimator.kind, site, run.variables)
    results = digest.follow(SoftSensor(digest.site).replay(run.rows()), run.rows())
    deque(itertools.islice(results, MOST_SAMPLES), 0)
    return render([digest], run.name, run.timeline, remarks)
