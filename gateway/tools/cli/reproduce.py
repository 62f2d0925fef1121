"""`replay`, when its data are an export of the store."""

import sys
from collections.abc import Sequence
from pathlib import Path

from gateway.site.site import Site
from gateway.tools.cli.progress import progress_bars
from gateway.tools.export.format import OlderRelease, companion_of
from gateway.tools.export.reproducing import Reproduction, is_export
from gateway.tools.historian.writing import table_writer


def reproduce(site: Site, data: Sequence[Path], out: Path) -> bool:
    """False, with nothing written, unless the data are one export that was made with this site."""
    if len(data) != 1 or not is_export(data[0]):
        return False
    try:
        reproduction = Reproduction(site, data[0])
        why = None if reproduction.possible else "was not made with these settings"
    except OlderRelease:
        why = "was exported by an older release"
    if why:
        print(f"{data[0]}: {why}, so it is read as an ordinary recording.", file=sys.stderr)
        return False
    with (
        progress_bars() as progress,
        table_writer(out, [data[0], companion_of(data[0]), site.path]) as write_row,
    ):
        write_row(reproduction.header)
        for cells in progress.track(reproduction.rows(), reproduction.length, description="Replaying"):
            write_row(cells)
    print(*reproduction.remarks(), f"Wrote them to {out}.", sep="\n", file=sys.stderr)
    return True
