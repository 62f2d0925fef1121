"""What a starting daemon reads from the store."""

import contextlib
import json
import sqlite3
from dataclasses import dataclass, field
from typing import Any

from estimators.interface import Saved
from gateway.errors import BadInput, reason
from gateway.service.store import audit, database, states
from gateway.service.store.writer import Writer


@dataclass
class RestoredState:
    settings: dict[str, Any] = field(default_factory=dict)
    """What operators have chosen."""
    configuration: dict[str, Any] = field(default_factory=dict)
    """The one that was last in force."""
    last_entry: int = 0
    checkpoint: Saved | None = None
    unreadable: str | None = None
    """What is wrong with the checkpoint, if there is one that cannot be read."""
    actions: list[audit.Entry] = field(default_factory=list)
    """The audit entries that the checkpoint knows nothing of."""


def read_restored_state(writer: Writer) -> RestoredState:
    """Whatever cannot be read is done without, as the recorder raises the alarm."""
    try:
        return _read(writer.connection())
    except BadInput:
        writer.release()
        raise
    except (sqlite3.Error, OSError) as error:
        with contextlib.suppress(sqlite3.Error, OSError):
            if isinstance(error, sqlite3.Error) and database.is_damage(error):
                writer.set_aside_file(reason(error))
                return RestoredState()
            with contextlib.closing(database.open_for_reading(writer.path)) as connection:
                return _read(connection)
    return RestoredState()


def _read(connection: sqlite3.Connection) -> RestoredState:
    found = RestoredState()
    last = connection.execute(
        "SELECT number, text FROM audit LEFT JOIN configurations c ON c.hash = configuration "
        "ORDER BY number DESC LIMIT 1"
    ).fetchone()
    with contextlib.suppress(TypeError, ValueError):  # `audit verify` reports what was tampered with
        found.settings = dict(database.setting(connection, "operators") or {})
        found.last_entry = last[0]
        found.configuration = dict(json.loads(last[1]))
    if row := connection.execute("SELECT state FROM checkpoints WHERE name = 'current'").fetchone():
        try:
            found.checkpoint = states.decode(row[0])
        except states.Unreadable as error:
            found.unreadable = str(error)
        else:
            found.actions = list(audit.entries(connection, found.checkpoint.get("last_entry", 0)))
    return found
