"""Time and memory of reading long data files, beside Python's own `csv` and a sort in memory.

python benchmarks/reading.py [--rows 1000000] [--replay]

Each layout is read at two sizes, in a process of its own. The data are made up.
With --replay, the whole `softsensor replay` of the heater board runs on the wide file instead.
"""

import argparse
import csv
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

START = datetime(2026, 1, 5)
NAMES = ("Q1", "Q2", "T1")
LAYOUTS = ("wide", "wide, shuffled", "long, by tag, day first", "20 files")
SCATTER = 7_919  # a prime, so that stepping by it visits every row


def samples(indices: Iterable[int]) -> Iterator[tuple[datetime, tuple[float, ...]]]:
    for index in indices:
        yield START + timedelta(seconds=3 * index), (0.0, 0.0, round(22 + 0.2 * math.sin(index**2), 3))


def write(layout: str, rows: int, folder: Path) -> list[Path]:
    parts = 20 if layout == "20 files" else 1
    paths = [folder / f"{part}.csv" for part in range(parts)]
    for part, path in enumerate(reversed(paths)):
        with path.open("w") as file:
            if layout.startswith("long"):
                file.write("Tag;Time;Value;Quality\n")
                for column, name in enumerate(NAMES):
                    for at, values in samples(range(rows // len(NAMES))):
                        file.write(f"{name};{at:%d/%m/%Y %H:%M:%S};{values[column]};Good\n".replace(".", ","))
                continue
            order: Iterable[int] = range(rows * part // parts, rows * (part + 1) // parts)
            order = (index * SCATTER % rows for index in order) if "shuffled" in layout else order
            file.write("time,Q1,Q2,T1\n")
            file.writelines(f"{at.isoformat()}Z,{a},{b},{c}\n" for at, (a, b, c) in samples(order))
    return paths


def read(paths: list[Path]) -> None:
    from gateway.site.site import load_site
    from gateway.tools.historian.recording import open_recording

    with open_recording(paths, load_site(Path("heater_board"))) as recording:
        for count, row in enumerate(recording.rows()):
            assert (row.time, len(row.values)) == (3 * count, len(NAMES))


def read_plainly(paths: list[Path]) -> None:
    """The peer knows the layout, checks nothing, and holds every row."""
    rows = []
    for path in paths:
        with path.open() as file:
            next(file)
            rows += [
                (datetime.fromisoformat(at), dict(zip(NAMES, map(float, cells), strict=True)))
                for at, *cells in csv.reader(file)
            ]
    rows.sort(key=lambda row: row[0])


def cost(*arguments: object) -> tuple[float, float]:
    """A child's seconds of processor time, and its peak in megabytes."""
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--replay", action="store_true")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        {"ours": read, "peer": read_plainly}[arguments.child[0]](list(map(Path, arguments.child[1:])))
        return
    peers = {}
    for layout in LAYOUTS[:1] if arguments.replay else LAYOUTS:
        for rows in (arguments.rows // (10 if arguments.replay else 4), arguments.rows):
            with tempfile.TemporaryDirectory() as folder:
                paths, report = write(layout, rows, Path(folder)), Path(folder, "report.html")
                if arguments.replay:
                    outputs = ("--out", Path(folder, "result.csv"), "--report", report)
                    seconds, peak = cost(
                        "-m",
                        "gateway",
                        "replay",
                        "heater_board",
                        *paths,
                        *outputs,
                        "--set",
                        "estimator.kind=ekf",
                    )
                    beside = f"report {report.stat().st_size / 1e3:.0f} kB"
                else:
                    peer = peers[rows] = peers.get(rows) or cost(__file__, "--child", "peer", *paths)
                    seconds, peak = cost(__file__, "--child", "ours", *paths)
                    beside = (
                        f"{seconds / peer[0]:.1f} and {peak / peer[1]:.2f} times the peer's on the wide file"
                    )
            print(f"{layout:24} {rows:9,} rows  {seconds:6.1f} s  {peak:4.0f} MB  {beside}", flush=True)


if __name__ == "__main__":
    main()
