"""`export`: a row for each stored sample, with its readings and what was published."""

import contextlib
import json
import math
import os
import sqlite3
import struct
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from gateway.cycle.readings import Snapshot
from gateway.errors import BadInput
from gateway.export.format import COLUMN, FRESH, PUBLISHED, Start, companion_of, replay_cell
from gateway.historian.result_columns import result_columns
from gateway.historian.writing import cell, csv_writer
from gateway.site.conversion import Conversion
from gateway.site.fingerprints import numerical_part
from gateway.site.site import Site
from gateway.store import database
from gateway.store.records import Configuration, microseconds, moment, unpack_given, unpack_result

_NEVER = 2**62


def export(site: Site, out: Path, since: datetime | None, until: datetime | None) -> tuple[int, Path | None]:
    """Returns how many samples, and the companion file if one is needed."""
    with database.reading(site) as (store, path):
        span = [microseconds(since) if since else -_NEVER, microseconds(until) if until else _NEVER]
        first, last = store.execute(
            "SELECT min(id), max(id) FROM samples WHERE time >= ? AND time < ?", span
        ).fetchone()
        if first is None:
            raise BadInput(f"{path}: has no samples from that time; {_extent(store)}")
        try:
            return last - first + 1, _Export(store, first, last).write(out, [site.path, path])
        except (KeyError, IndexError, TypeError, ValueError, StopIteration, struct.error):
            raise BadInput(f"{path}: has a damaged sample; export another time, or use a backup") from None


class _Export:
    def __init__(self, store: sqlite3.Connection, first: int, last: int) -> None:
        self._store, self._span = store, (first, last)
        self._examples = store.execute(
            "SELECT configuration, result, min(id) FROM samples "
            "WHERE id BETWEEN ? AND ? GROUP BY 1 ORDER BY 3",
            self._span,
        ).fetchall()
        self._configurations = database.configurations(store, [row[0] for row in self._examples])
        (before,) = store.execute("SELECT max(sample) FROM waypoints WHERE sample <= ?", [first]).fetchone()
        jumps = store.execute(
            "SELECT sample FROM waypoints WHERE jump AND sample > ? AND sample <= ?", self._span
        )
        self._waypoints = {first: before} | {sample: sample for (sample,) in jumps}
        """For each row that begins a stretch."""

    def write(self, out: Path, inputs: list[Path]) -> Path | None:
        header, companion = self._header(), companion_of(out)
        draft = companion.with_name(f".{companion.name}.{os.getpid()}.part")
        regular = out.is_file() or not out.exists()
        with contextlib.ExitStack() as stack:
            write_row = stack.enter_context(csv_writer(out, inputs))
            stack.callback(draft.unlink, missing_ok=True) if regular else None
            with zipfile.ZipFile(draft if regular else os.devnull, "w", zipfile.ZIP_DEFLATED) as extras:
                self._add_configurations(extras)
                write_row(header)
                for row in self._rows(extras):
                    write_row([row.get(column, "") for column in header])
            if needed := regular and bool(extras.namelist()):
                draft.replace(companion)
        return companion if needed else None

    def _header(self) -> list[str]:
        tags, stamps, published = [], [], []
        for number, result, _ in self._examples:
            layout = self._configurations[number].layout
            tags += [*layout["inputs"], *layout["sensors"], *layout["labs"]]
            stamps += [f"{name}.time" for name in (*layout["sensors"], *layout["labs"])]
            published += [PUBLISHED + column for column in result_columns(unpack_result(result, layout))]
        status = [f"status.{name}" for name in ("heartbeat", "health", "configuration")]
        return [*dict.fromkeys(["time", *tags, *stamps, *published, *status]), COLUMN]

    def _rows(self, extras: zipfile.ZipFile) -> Iterator[dict[str, str]]:
        query = "SELECT id, time, configuration, given, result, health FROM samples WHERE id BETWEEN ? AND ?"
        for number, stamp, used, given, blob, health in self._store.execute(
            f"{query} ORDER BY id", self._span
        ):
            configuration, time = self._configurations[used], moment(stamp)
            result = unpack_result(blob, configuration.layout)
            start = self._start(number, stamp, configuration, extras) if number in self._waypoints else None
            yield {
                **_tag_cells(unpack_given(given).snapshot, time, configuration.layout),
                **{PUBLISHED + column: text for column, text in result_columns(result).items()},
                "time": _label(time),
                "status.heartbeat": str(result.heartbeat),
                "status.health": str(health),
                "status.configuration": configuration.hash,
                COLUMN: replay_cell(given, start),
            }

    def _start(self, number: int, stamp: int, configuration: Configuration, extras: zipfile.ZipFile) -> Start:
        """The samples from the last waypoint to the first row are a lead-in, which a replay runs silently."""
        waypoint, name = self._waypoints[number], f"{number}-{stamp}"
        (state,) = self._store.execute("SELECT state FROM waypoints WHERE sample = ?", [waypoint]).fetchone()
        if state or waypoint < number:
            query = "SELECT given FROM samples WHERE id >= ? AND id < ? ORDER BY id"
            lead_in = self._store.execute(query, [waypoint, number])
            extras.writestr(f"{name}.state", state or b"")
            extras.writestr(f"{name}.lead-in", "\n".join(replay_cell(given) for (given,) in lead_in))
        return Start(
            name if state or waypoint < number else FRESH, configuration.numerics, configuration.profile or ""
        )

    def _add_configurations(self, extras: zipfile.ZipFile) -> None:
        """If there is only one, the site file that the replay is given must be it."""
        texts = {known.numerics: known.text for known in self._configurations.values()}
        for numerics, text in texts.items() if len(texts) > 1 else ():
            extras.writestr(f"{numerics}.json", json.dumps(numerical_part(json.loads(text)["site"])))


def _tag_cells(snapshot: Snapshot, time: datetime, layout: dict[str, Any]) -> dict[str, str]:
    """As the tags held them, so that the file also reads as an ordinary recording."""
    sensors, period = layout["sensors"], layout["period"]
    values = dict(zip(layout["inputs"], snapshot.inputs if snapshot.inputs_known else [], strict=False))
    values |= {
        name: value for name, value in zip(sensors, snapshot.readings, strict=True) if math.isfinite(value)
    }
    older = [(sensors[late.sensor], late.value, late.lag * period + late.age) for late in snapshot.late]
    cells = dict.fromkeys(layout["inputs"], "Bad")
    for name, value, age in [*older, *snapshot.labs]:
        if name not in values:
            values[name] = value
            cells[f"{name}.time"] = _label(time - timedelta(seconds=min(age - layout["delays"][name], 1e9)))
    for name, value in values.items():
        cells[name] = cell(Conversion(*layout["conversions"].get(name, ())).to_tag(value))
    return cells


def _label(time: datetime) -> str:
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _extent(store: sqlite3.Connection) -> str:
    oldest, newest = (
        store.execute(f"SELECT {end}(time) FROM samples").fetchone()[0] for end in ("min", "max")
    )
    return (
        f"it has them from {_label(moment(oldest))} to {_label(moment(newest))}"
        if oldest
        else "it has none yet"
    )
