"""Stored samples by their time, for history reads."""

import contextlib
import sqlite3
from pathlib import Path
from typing import NamedTuple

from gateway.store import database
from gateway.store.records import Configuration

Place = tuple[int, int]
"""A sample's time in microseconds, and its number. Times repeat if the clock was set back."""


class Stored(NamedTuple):
    place: Place
    configuration: Configuration
    result: bytes
    health: int


def samples_between(path: Path, after: Place, until: int, most: int, backwards: bool) -> list[Stored]:
    """From just past `after` up to and including the time `until`. It blocks on the disk."""
    beyond, within, order = ("<", ">=", "DESC") if backwards else (">", "<=", "ASC")
    with contextlib.closing(database.open_for_reading(path)) as connection:
        connection.execute("BEGIN")
        rows = connection.execute(
            f"SELECT time, id, configuration, result, health FROM samples "
            f"WHERE (time, id) {beyond} (?, ?) AND time {within} ? ORDER BY time {order}, id {order} LIMIT ?",
            [*after, until, most],
        ).fetchall()
        known = database.configurations(connection, {row[2] for row in rows})
    try:
        return [
            Stored((time, number), known[used], result, health) for time, number, used, result, health in rows
        ]
    except KeyError:
        raise sqlite3.DatabaseError("a configuration is missing") from None
