"""Reads a CSV file of recorded tags, one row at a time."""

import codecs
import csv
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from gateway.errors import BadInput, reason
from gateway.historian.cells import Numbers, Timeline
from gateway.site.site import Site

TIME_SUFFIX = ".time"
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 250  # lines
_LONGEST_LINE = 1_000_000
_LONGEST_GAP = 100_000  # periods; a longer one is far more likely a typing error than a pause


@dataclass(frozen=True, slots=True)
class Row:
    time: float
    """Seconds since the first row."""
    values: dict[str, float]
    """An empty cell is left out, and an unusable value is NaN."""
    times: dict[str, float] = field(default_factory=dict)
    """When a value was measured, where that is not the row's time."""


class Recording:
    def __init__(self, path: Path, file: io.BufferedReader, site: Site) -> None:
        self._path, self._file, self._period = path, file, site.config.period
        names = [name for name in site.tags if name not in site.config.labs]
        self._text = io.TextIOWrapper(file, _encoding(path, file.peek(4)), errors="replace")
        self._line = 0
        self._numbers = Numbers()
        self.timeline = Timeline(self._numbers)
        self._separator, self._header = self._find_header(["time", *names])
        given = {cell.casefold() for cell in self._header}
        self._columns = self._match(["time", *(name for name in site.tags if name.casefold() in given)])
        stamped = [f"{name}{TIME_SUFFIX}" for name in self._columns if name not in site.config.inputs]
        self._time_columns = self._match([name for name in stamped if name.casefold() in given])
        self._time_column = self._columns.pop("time")
        self._never_usable = set(names)

    def rows(self) -> Iterator[Row]:
        previous = None
        try:
            for cells in csv.reader(self._lines(), delimiter=self._separator, skipinitialspace=True):
                cells = [cell.strip() for cell in cells]
                if not any(cells) or cells[0].startswith("#") or cells == self._header:
                    continue
                row = self._row(cells)
                self._check_step(row.time - (row.time if previous is None else previous))
                previous = row.time
                yield row
        except csv.Error as error:
            raise self._fault(f"{error}; look for a quote that is never closed") from None
        if previous is None:
            raise BadInput(f"{self._path}: has no rows below its header; is this the right file?")

    def share_read(self) -> float:
        size = self._path.stat().st_size if self._file.seekable() else 0
        return self._file.tell() / size if size else 0.0

    def remarks(self) -> list[str]:
        """What the user should know once all rows are read."""
        remarks = [
            f"{self._path}: column {name} holds no usable value" for name in sorted(self._never_usable)
        ]
        if words := self._numbers.words:
            listed = ", ".join(f"{word!r} ({count})" for word, count in words.most_common())
            remarks.append(f"{self._path}: these were taken as missing values: {listed}")
        return remarks

    def _row(self, cells: list[str]) -> Row:
        if any(cells[len(self._header) :]):
            raise self._fault(
                f"has more cells than the header's {len(self._header)}; look for a stray {self._separator!r}"
            )
        cells += [""] * (len(self._header) - len(cells))
        name, values, times = "time", {}, {}
        try:
            time = self.timeline.offset(cells[self._time_column])
            for name, column in self._columns.items():
                if cells[column]:
                    values[name] = self._numbers.value(cells[column])
            for name, column in self._time_columns.items():
                if cells[column]:
                    times[name.removesuffix(TIME_SUFFIX)] = self.timeline.offset(cells[column])
        except ValueError as error:
            raise self._fault(f"column {name}: {error}") from None
        if self._never_usable:
            self._never_usable -= {name for name, value in values.items() if math.isfinite(value)}
        return Row(time, values, times)

    def _check_step(self, seconds: float) -> None:
        if seconds < 0:
            raise self._fault("the time goes backwards; sort the rows oldest first, and use UTC")
        if seconds > _LONGEST_GAP * self._period:
            raise self._fault(f"the time jumps by over {_LONGEST_GAP:,} periods; mend it, or split the file")

    def _lines(self) -> Iterator[str]:
        while line := self._text.readline(_LONGEST_LINE):
            self._line += 1
            if len(line) >= _LONGEST_LINE:
                raise self._fault(f"is longer than {_LONGEST_LINE:,} characters; is this a CSV file?")
            yield line

    def _find_header(self, names: list[str]) -> tuple[str, list[str]]:
        """The first line that names every column. Titles may stand above it."""
        closest: tuple[list[str], list[str]] = (names, [])
        for line in self._lines():
            for separator in _SEPARATORS:
                try:
                    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                except csv.Error:
                    continue
                cells = [cell.strip() for cell in cells]
                folded = {cell.casefold() for cell in cells}
                missing = [name for name in names if name.casefold() not in folded]
                if not missing:
                    return separator, cells
                if len(missing) < len(closest[0]) or (len(cells) > 1 and not closest[1]):
                    closest = (missing, cells)
            if self._line >= _HEADER_WITHIN:
                break
        missing, cells = closest
        found = f" (the header has {', '.join(map(repr, cells))[:300]})" if cells else ""
        raise BadInput(
            f"{self._path}: has no column named {', '.join(missing)}{found}; "
            "it needs `time`, and a column named for each input and sensor"
        )

    def _match(self, names: list[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for name in names:
            exact = [i for i, cell in enumerate(self._header) if cell == name]
            found = exact or [i for i, cell in enumerate(self._header) if cell.casefold() == name.casefold()]
            if len(found) > 1:
                raise self._fault(f"has {len(found)} columns named {name}; keep one")
            if found[0] in columns.values():
                raise self._fault(f"column {self._header[found[0]]} fits two variables; give each its own")
            columns[name] = found[0]
        return columns

    def _fault(self, message: str) -> BadInput:
        return BadInput(f"{self._path}: line {self._line}: {message}")


@contextmanager
def open_recording(path: Path, site: Site) -> Iterator[Recording]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise BadInput(f"{path}: cannot be read ({reason(error)}); check the path") from None
    with file:
        yield Recording(path, file, site)


def _encoding(path: Path, start: bytes) -> str:
    """Names and numbers are ASCII, so any 8-bit code page reads correctly as UTF-8."""
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadInput(f"{path}: is a spreadsheet or an archive; save it as CSV")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"
