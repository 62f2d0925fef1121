"""Puts any number of records in order of time, in bounded memory: sorted runs on disk, merged on reading."""

import heapq
import marshal
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

from gateway.errors import BadInput, reason

Record = tuple[int, int, int, str, int, dict[str, float], dict[str, int]]
"""The time, the source's number, the line, the track, the track's run, the values and their source times.

It is a plain tuple because those sort, and are stored, several times faster.
"""

_CELLS_IN_MEMORY = 500_000
_CELLS_IN_BLOCK = 1000
_CELLS_OF_RECORD = 8  # what a record costs beside its values


class Sorter:
    """`file` is an empty temporary one."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._runs: list[list[tuple[int, int]]] = []
        """Each is its blocks' places and lengths."""
        self._last: Record | None = None

    def add(self, records: Iterable[Record]) -> None:
        waiting, cells = [], 0
        for record in records:
            waiting.append(record)
            cells += _CELLS_OF_RECORD + len(record[5])
            if cells >= _CELLS_IN_MEMORY:
                self._store(waiting, cells)
                waiting, cells = [], 0
        if waiting:
            self._store(waiting, cells)

    def __iter__(self) -> Iterator[Record]:
        return heapq.merge(*map(self._read, self._runs))

    def _store(self, records: list[Record], cells: int) -> None:
        records.sort()
        if self._last is None or records[0] < self._last:
            self._runs.append([])
        self._last, size = records[-1], max(1, len(records) * _CELLS_IN_BLOCK // cells)
        try:
            for start in range(0, len(records), size):
                block = marshal.dumps(records[start : start + size])
                self._runs[-1].append((self._file.seek(0, os.SEEK_END), len(block)))
                self._file.write(block)
            self._file.flush()
        except OSError as error:
            raise no_room(error) from None

    def _read(self, blocks: list[tuple[int, int]]) -> Iterator[Record]:
        for place, length in blocks:
            self._file.seek(place)
            yield from marshal.loads(self._file.read(length))


def no_room(error: OSError) -> BadInput:
    folder = tempfile.tempdir or "the temporary folder"
    return BadInput(f"{folder}: cannot hold the sorted data ({reason(error)}); set TMPDIR to another folder")
