"""`identify`: from recorded files to a new site file, with tables of what was found."""

import contextlib
import functools
import itertools
import math
import sys
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from estimators.identification.selection import identify
from estimators.interface import Array
from gateway.errors import BadInput
from gateway.site.documents import overridden
from gateway.site.site import Site, site_from
from gateway.site.values import seconds
from gateway.tools.calibration import stretches
from gateway.tools.calibration.site_file import edited
from gateway.tools.cli.progress import progress_bars, reading, steps
from gateway.tools.cli.tables import print_tables
from gateway.tools.historian.recording import open_runs
from gateway.tools.historian.writing import text_writer
from gateway.tools.identification import records
from gateway.tools.identification.site_text import OutputModel, provisional, site_text
from gateway.tools.validation.verdict import Table, percent

MOST_INPUTS, MOST_OUTPUTS, LONGEST_NAME = 30, 10, 28
FEWEST_READINGS = 30
LONGEST_DELAY = 60  # periods
_MOST_TERMS = 400  # inputs times delays, to choose from
_MOST_STATES = 200
_FIRST_PERIOD = 60.0  # seconds, only to open the files by
_USELESS_ABOVE = 0.9  # of the plain forecast's error
_ALIKE_ABOVE = 0.98  # correlation


def identify_files(
    data: Sequence[Path],
    inputs: Sequence[str],
    outputs: Sequence[str],
    out: Path,
    period: str | None,
    horizon: int,
    overrides: Sequence[str],
    layout: Sequence[str],
) -> None:
    """The `overrides` and the `layout` hold while the data are read, and are written to the new file."""
    inputs, outputs = _names("--inputs", inputs, MOST_INPUTS), _names("--outputs", outputs, MOST_OUTPUTS)
    if both := set(inputs) & set(outputs):
        raise BadInput(f"--outputs {min(both)}: is an input too; leave it out of --inputs")
    title, changes, given = out.stem[:64] or "Plant", [*overrides, *layout], _period(period)
    early = [change for change in changes if not change.startswith(("model.", "outputs."))]

    def reader(timing: records.Timing, changes: Sequence[str]) -> Site:
        return site_from(out, overridden(tomllib.loads(provisional(title, inputs, outputs, timing)), changes))

    with text_writer(out, data) as write, progress_bars() as progress:
        first = reader(
            records.Timing(given or _FIRST_PERIOD, {}, None),
            [c for c in early if c.startswith(("data.", "period="))],
        )
        given = first.config.period if any(change.startswith("period=") for change in early) else given
        with reading(progress), open_runs(data, first) as runs:
            timing = records.timing(runs[0].rows(), inputs, outputs, given)
            if math.isinf(timing.period):
                raise BadInput(
                    *runs[0].remarks(), f"{runs[0].name}: no input has two values; record a longer run"
                )
            site = reader(timing, early)
            selection = stretches.select(site, (run.rows() for run in runs), [])
            remarks, source = (
                [remark for run in runs for remark in (*run.origins(), *run.remarks())],
                runs[0].name,
            )
        found, report, models = selection.stretches, steps(progress), []
        taken = np.vstack([np.zeros((0, len(inputs))), *(stretch.inputs for stretch in found)])
        values = dict(zip((variable.name for variable in site.system.model.inputs), taken.T, strict=True))
        moving = [
            name for name in values if len(taken) and np.ptp(values[name]) > 1e-9 * np.abs(values[name]).max()
        ]
        for index, name in enumerate(outputs):
            readings = np.concatenate([[], *(stretch.of(index)[1] for stretch in found)])
            if len(readings) < FEWEST_READINGS or not np.ptp(readings) or not moving:
                raise BadInput(
                    *remarks,
                    f"{source}: has {len(readings)} readings of {name} beside usable inputs; it takes "
                    f"{FEWEST_READINGS} that vary, and an input that moves, so record a longer run",
                )
            scaled = records.scaled(found, index, [list(values).index(tag) for tag in moving])
            longest = max(min(LONGEST_DELAY, len(taken) // 15, _MOST_TERMS // len(moving)), 1)
            ahead = min(
                horizon + site.periods(site.config.sensors[name].delay),
                max(len(s.inputs) for s in found) // 3,
            )
            step = functools.partial(report, f"Identifying {name}")
            models.append(
                OutputModel(
                    name,
                    moving,
                    scaled,
                    identify(scaled.record, longest, _MOST_STATES // len(outputs), ahead, step),
                )
            )
        text = site_text(title, models, values, timing)
        unused = [name for name in inputs if not any(name in model.used for model in models)]
        dropped = tuple(
            p for name in unused for p in (f"inputs.{name}.", f"inputs.{name}=", f"data.columns.{name}=")
        )
        after = overridden(
            tomllib.loads(text), [change for change in changes if not change.startswith(dropped)]
        )
        text = edited(text, tomllib.loads(text), after)
        site_from(out, tomllib.loads(text))
        write(text)

    print_tables(_terms_table(models, timing.period), _errors_table(models))
    remarks.append(
        f"Used {len(taken):,} of {selection.offered:,} samples, with a period of {timing.period:g} s."
    )
    for why, names in (("add nothing", set(moving)), ("never move", set(inputs) - set(moving))):
        if listed := ", ".join(name for name in unused if name in names):
            remarks.append(f"Note: these inputs {why}, and were left out: {listed}.")
    remarks += [
        f"Warning: {warning}." for warning in _warnings(models, {name: values[name] for name in moving})
    ]
    print(*remarks, f"Wrote {out}.", sep="\n", file=sys.stderr)


def _names(flag: str, texts: Sequence[str], most: int) -> list[str]:
    names = list(dict.fromkeys(filter(None, (part.strip() for text in texts for part in text.split(",")))))
    if not 1 <= len(names) <= most:
        raise BadInput(f"{flag}: has {len(names)} names; give 1 to {most}, with commas between them")
    for name in names:
        if not (name.isascii() and name.isidentifier()) or len(name) > LONGEST_NAME:
            raise BadInput(
                f"{flag} {name[:70]}: is no name of up to {LONGEST_NAME} letters, digits and _; "
                f'choose one such as flow, and add --column "flow={name[:70]}"'
            )
    return names


def _period(text: str | None) -> float | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        if period := seconds(float(text) if text.replace(".", "", 1).isdigit() else text):
            return period
    raise BadInput(f"--period {text}: is no time above zero; write it as 30s or 2min")


def _terms_table(models: Sequence[OutputModel], period: float) -> Table:
    rows: Table = [("Output", "Input", "Delays in s", "Steady gain")]
    for model in models:
        for name in model.used:
            ends = dict.fromkeys(f"{end(model.weights(name)) * period:g}" for end in (min, max))
            rows.append((model.name, name, " to ".join(ends), f"{model.gain(name):.4g}"))
    return rows


def _errors_table(models: Sequence[OutputModel]) -> Table:
    rows: Table = [
        ("Output", "Order", "Outliers", "Cross-validated RMSE", "coverage", "RMSE without a model")
    ]
    for model in models:
        found = model.found
        error, plain = (f"{value * model.scaled.spread:.3g}" for value in (found.error, found.plain_error))
        rows.append(
            (
                model.name,
                str(len(found.disturbance.feedback)),
                str(found.outliers),
                error,
                percent(found.coverage),
                plain,
            )
        )
    return rows


def _warnings(models: Sequence[OutputModel], values: dict[str, Array]) -> Iterator[str]:
    for model in models:
        if not model.used or model.found.error > _USELESS_ABOVE * model.found.plain_error:
            yield f"the inputs say little about {model.name}; try others, or a longer --period"
    for a, b in itertools.combinations(values, 2):
        if (
            any({a, b} & set(model.used) for model in models)
            and abs(np.corrcoef(values[a], values[b])[0, 1]) > _ALIKE_ABOVE
        ):
            yield f"{a} and {b} move together, so the model holds only while they do"
