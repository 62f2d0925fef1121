"""`replay`: from one file to another, with a progress bar and a summary."""

import sys
from collections import Counter
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from gateway.historian.recording import open_recording
from gateway.historian.replay import replay, result_cells, result_header
from gateway.historian.writing import csv_writer
from gateway.site.site import Site

_ROWS_PER_REDRAW = 50


def replay_file(site: Site, data: list[Path], out: Path) -> None:
    estimators: Counter[str] = Counter()
    flags: Counter[str] = Counter()
    upsets: Counter[str] = Counter()
    warnings: Counter[str] = Counter()
    console = Console(stderr=True)
    with (
        open_recording(data, site) as recording,
        csv_writer(out, [*data, site.path]) as write_row,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        bar = progress.add_task("Replaying", total=1.0)
        write_row(result_header(site))
        for time, result in replay(site, recording.rows()):
            write_row(result_cells(recording.timeline.label(time), result))
            estimators[result.estimator] += 1
            flags.update(name for name, sensor in result.sensors.items() if sensor.gross_error)
            upsets.update(name for name, upset in result.upsets.items() if upset)
            warnings.update(filter(None, (result.warning, result.remark)))
            if result.heartbeat % _ROWS_PER_REDRAW == 0:
                progress.update(bar, completed=time / recording.duration)

    summary = [
        *recording.remarks(),
        *(f"Warning, {count}x: {warning}" for warning, count in warnings.items()),
        f"Wrote {estimators.total()} samples to {out}. Estimator: {_listed(estimators)}.",
        f"Samples with a gross error: {_listed(flags) or 'none'}.",
        *([f"Samples with a process upset: {_listed(upsets) or 'none'}."] if site.upsets else []),
    ]
    print("\n".join(summary), file=sys.stderr)


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.most_common())
