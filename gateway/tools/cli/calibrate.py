"""`calibrate`: from recorded files to a new site file, with tables of what was found."""

import itertools
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path

from gateway.engine.readings import Row
from gateway.errors import BadInput
from gateway.site.documents import read_document
from gateway.site.site import Site, site_from
from gateway.tools.calibration import findings, stretches
from gateway.tools.calibration.search import calibrate, chosen_names
from gateway.tools.calibration.site_file import rewritten, with_constants, with_sigmas
from gateway.tools.calibration.trial import TRIAL_ROWS, trial
from gateway.tools.cli.progress import progress_bars, reading
from gateway.tools.historian.recording import open_runs
from gateway.tools.historian.wanted import declared_references
from gateway.tools.historian.writing import text_writer


def calibrate_files(
    site: Site,
    overrides: Sequence[str],
    data: Sequence[Path],
    out: Path,
    fit: Sequence[str],
    *,
    keep_sigma: bool,
) -> None:
    """The new file also gets the `overrides`, as the fit holds only with them."""
    names, references = chosen_names(site, fit), declared_references(site)
    if keep_sigma and not names:
        raise BadInput("nothing would be fitted; name parameters with --fit, or leave out --keep-sigma")
    document = read_document(site.path, overrides)
    with text_writer(out, [*data, site.path]) as write, progress_bars() as progress:
        _check_loads(out, document, f"put it beside {site.path}")
        with reading(progress):
            selection, opening, remarks = _read(site, data, references)
        bar = progress.add_task("Fitting", total=None)
        outcome = calibrate(site, selection.stretches, names, references, lambda: progress.advance(bar))
        document = with_constants(site, document, findings.constants(outcome))
        document = with_sigmas(site, document, {} if keep_sigma else findings.sigmas(site, outcome))
        text = rewritten(site, read_document(site.path), document)
        fitted = _check_loads(
            out, tomllib.loads(text), "give the parameter `bounds`, or leave it out of --fit"
        )
        write(text)
        remarks.append(trial(fitted, opening))

    for table in (findings.constants_table(site, outcome), findings.sensors_table(site, outcome)):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        if len(table) > 1:
            print(
                *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table),
                sep="\n",
                end="\n\n",
                flush=True,
            )
    remarks += [f"Note: {note}." for note in dict.fromkeys(findings.notes(site, outcome))]
    if not names:
        remarks.append("Note: only the sensors' noise was fitted; name parameters with --fit.")
    if out.resolve().parent != site.path.resolve().parent and site.config.store.path:
        remarks.append(
            f"Note: paths such as store.path are relative to the file; move it to {site.path.parent}."
        )
    remarks += [f"Warning: {warning}." for warning in findings.warnings(site, outcome)]
    print(*remarks, f"Wrote {out}.", sep="\n", file=sys.stderr)


def _read(
    site: Site, data: Sequence[Path], references: list[str]
) -> tuple[stretches.Selection, list[Row], list[str]]:
    """What is to be fitted, the first rows of the first run, and remarks."""
    with open_runs(data, site, [output.name for output in site.outputs]) as runs:
        selection = stretches.select(site, (run.rows() for run in runs), references)
        opening = list(itertools.islice(runs[0].rows(), TRIAL_ROWS))
        remarks = [remark for run in runs for remark in (*run.origins(), *run.remarks())]
        unused = set().union(*(run.variables for run in runs)) - {*site.tags, *references}
    if not selection.stretches:
        raise BadInput(
            *remarks,
            f"{runs[0].name}: has no {stretches.SHORTEST} periods in a row with every input and a reading; "
            "check the columns and their units, or record a longer run",
        )
    used = sum(len(stretch.inputs) for stretch in selection.stretches)
    remarks.append(
        f"Used {used:,} of {selection.offered:,} samples, from {len(runs)} run{'s' * (len(runs) > 1)}."
    )
    if used < selection.usable:
        remarks.append(
            f"Note: a fit takes {stretches.MOST_SAMPLES:,} samples, from where the inputs move the most."
        )
    remarks += [
        f"Note: if column {n} is a measurement, add --column {n}={n} to fit to it too."
        for n in sorted(unused)
    ]
    return selection, opening, remarks


def _check_loads(out: Path, document: dict[str, object], remedy: str) -> Site:
    try:
        return site_from(out, document)
    except BadInput as error:
        raise BadInput(str(error), f"{out}: would not load, so it was not written; {remedy}") from None
