"""The one connection that writes to the store. Everything here may block on the disk."""

import contextlib
import fcntl
import json
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

import structlog

from estimators.interface import Saved
from gateway.engine.quantities import Field
from gateway.errors import BadInput
from gateway.service.store import audit, database, states
from gateway.service.store.fields import FieldList
from gateway.service.store.records import Configuration, Record, microseconds, pack_given

log = structlog.get_logger()


class ReplayCheckpoint(NamedTuple):
    """The state before the next sample, from which a replay can begin."""

    state: Saved | None
    jump: bool


@dataclass(frozen=True)
class Note:
    """An audit entry, and what must be stored together with it."""

    entry: audit.Entry
    configuration: Configuration
    settings: dict[str, Any] = field(default_factory=dict)


class Retention(NamedTuple):
    samples: int
    bytes: int


class Writer:
    def __init__(self, folder: Path) -> None:
        self.path = folder / database.FILE
        self._database: sqlite3.Connection | None = None
        self._lock: IO[str] | None = None
        self._inode = 0
        self._replaced: str | None = None
        self._known: dict[str, int] = {}
        self._field_lists: dict[tuple[Field, ...], tuple[int, FieldList]] = {}
        self._settings: dict[str, Any] = {}
        self._next_sample, self._reopened = 0, False
        self.anchored = False
        """Whether the next sample follows from a replay checkpoint. If not, it could never be replayed."""

    def connection(self) -> sqlite3.Connection:
        """Opened anew after a fault, or if the file was moved away."""
        if self._database and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self.close()
        if self._database is None:
            self.path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
            self._claim()
            self._database, self._inode = database.open_for_writing(self.path), self.path.stat().st_ino
            last = self._database.execute("SELECT max(id) FROM samples").fetchone()[0] or 0
            self.anchored &= last + 1 == self._next_sample and last > 0
            self._known, self._field_lists, self._next_sample, self._reopened = {}, {}, last + 1, True
        return self._database

    def write(
        self, items: Sequence[Record | ReplayCheckpoint | Note], checkpoint: bytes | None
    ) -> list[audit.Entry]:
        """All or nothing."""
        written, connection = [], self.connection()
        number, anchored, settings = self._next_sample, self.anchored, self._settings
        with self._transaction(connection):
            for item in [*self._explanation(items), *items]:
                if isinstance(item, Note):
                    self._identify(connection, item.configuration)
                    written.append(audit.append(connection, item.entry))
                    settings = settings | item.settings
                elif isinstance(item, ReplayCheckpoint):
                    row = [number, item.jump or not anchored, item.state and states.encode(item.state)]
                    connection.execute("REPLACE INTO waypoints VALUES (?, ?, ?)", row)
                    anchored = True
                elif anchored:
                    self._insert(connection, number, item)
                    number += 1
            for name, value in settings.items() if written or self._reopened else ():
                database.set_setting(connection, name, value)
            if checkpoint:
                connection.execute("REPLACE INTO checkpoints VALUES ('current', ?)", [checkpoint])
        self._next_sample, self.anchored, self._settings, self._reopened = number, anchored, settings, False
        self._replaced = None if written else self._replaced
        return written

    def prune(self, retention: Retention) -> None:
        """Drop the samples between the first two replay checkpoints, if too old or there is no room."""
        connection = self.connection()
        second = connection.execute("SELECT sample FROM waypoints ORDER BY 1 LIMIT 1 OFFSET 1").fetchone()
        pages, free, size = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        if not second or second[0] >= self._next_sample:
            return
        if self._next_sample - second[0] >= retention.samples or (pages - free) * size > retention.bytes:
            with self._transaction(connection):
                connection.execute("DELETE FROM samples WHERE id < ?", second)
                connection.execute("DELETE FROM waypoints WHERE sample < ?", second)

    def set_aside_checkpoint(self) -> None:
        self.connection().execute(
            "UPDATE OR REPLACE checkpoints SET name = 'set aside' WHERE name = 'current'"
        )

    def set_aside_file(self, why: str) -> None:
        """Nothing is deleted: the file may still be rescued."""
        self.close()
        kept = self.path.with_name(f"damaged-{datetime.now(UTC):%Y%m%dT%H%M%S}.sqlite")
        for suffix in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")
        log.warning("store is damaged; set aside, and a new one begun", reason=why, file=str(kept))
        self._replaced = kept.name

    def close(self) -> None:
        if self._database:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None

    def release(self) -> None:
        self.close()
        if self._lock:
            self._lock.close()

    def _explanation(self, items: Sequence[Record | ReplayCheckpoint | Note]) -> list[Note]:
        """A trail that begins anew says where the old one is."""
        known = next((item.configuration for item in items if not isinstance(item, ReplayCheckpoint)), None)
        if not (self._replaced and known):
            return []
        return [
            Note(audit.draft(audit.system_user(), "store replaced", self._replaced, None, known.hash), known)
        ]

    def _claim(self) -> None:
        path = self.path.with_name("lock")
        if self._lock and path.exists():
            return
        self.release()
        self._lock, lock = None, path.open("a")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise BadInput(
                f"{self.path}: is in use by another daemon; give each site its own store.path"
            ) from None
        self._lock = lock

    @contextlib.contextmanager
    def _transaction(self, connection: sqlite3.Connection) -> Iterator[None]:
        try:
            connection.execute("BEGIN IMMEDIATE")
            yield
            connection.execute("COMMIT")
        except BaseException:
            self.close()  # which rolls back
            raise

    def _insert(self, connection: sqlite3.Connection, number: int, record: Record) -> None:
        head = number, microseconds(record.time), self._identify(connection, record.configuration)
        if record.fields not in self._field_lists:
            made = FieldList(record.fields)
            connection.execute("INSERT OR IGNORE INTO field_lists VALUES (NULL, ?)", [made.text])
            found = connection.execute("SELECT id FROM field_lists WHERE text = ?", [made.text])
            self._field_lists[record.fields] = found.fetchone()[0], made
        listed, fields = self._field_lists[record.fields]
        connection.execute(
            "INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?)",
            [*head, pack_given(record.given), fields.pack(record.values), record.health, listed],
        )

    def _identify(self, connection: sqlite3.Connection, given: Configuration) -> int:
        if given.hash not in self._known:
            row = [given.hash, given.text, given.numerics, given.profile, json.dumps(given.layout)]
            connection.execute("INSERT OR IGNORE INTO configurations VALUES (NULL, ?, ?, ?, ?, ?)", row)
            found = connection.execute("SELECT id FROM configurations WHERE hash = ?", [given.hash])
            self._known[given.hash] = found.fetchone()[0]
        return self._known[given.hash]
