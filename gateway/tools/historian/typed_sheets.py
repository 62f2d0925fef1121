"""Workbooks and Parquet files, whose cells have types, as the rows of text that a CSV file gives."""

import datetime
import decimal
import itertools
import pickle
import re
import tempfile
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gateway.errors import BadInput, reason
from gateway.tools.historian.cells import Stored
from gateway.tools.historian.parquet import parquet_rows
from gateway.tools.historian.sheets import Line, Sheet
from gateway.tools.historian.sorting import no_room

_LARGEST_TEXTS = 200_000_000  # bytes; a workbook's texts are all held in memory
_EMPTY_ROW = re.compile(rb'<row r="[^>]*+(?:(?<=/)>|>(?:<c [^>]*+(?:(?<=/)>|></c>))*+</row>)')
_ROWS_IN_BLOCK = 200


class TypedSheet:
    """Unpacking is slow, so it is done once, and the rows wait in a temporary file."""

    def __init__(self, path: Path, title: str, rows: Iterable[Iterable[object]], stack: ExitStack) -> None:
        self.path, self.title, self.name = path, title, f"{path}, sheet {title}" if title else str(path)
        self._rows, self._stack, self._blocks = enumerate(rows, start=1), stack, list[int]()
        self._file: Any = None

    def separators(self) -> list[str]:
        return [""]

    def scan(self, separator: str) -> Generator[Line]:
        return self.lines(separator, 0, hashed=True)

    def lines(self, separator: str, first: int, *, hashed: bool) -> Generator[Line]:
        if self._file is None:
            self._unpack()
        for place in self._blocks:
            self._file.seek(place)
            yield from (line for line in pickle.load(self._file) if line[0] >= first)

    def _unpack(self) -> None:
        texts = ((number, [*map(_text, values)]) for number, values in self._rows)
        filled = (line for line in texts if any(line[1]))
        try:
            self._file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                while block := list(itertools.islice(filled, _ROWS_IN_BLOCK)):
                    self._blocks.append(self._file.tell())
                    pickle.dump(block, self._file)
            self._file.flush()
        except OSError as error:
            raise no_room(error) from None


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float | decimal.Decimal) and not isinstance(value, bool):
        return Stored(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")  # a further column may hold the time of day
    return "" if value is None else str(value).strip()


def parquet_sheet(path: Path, content: Path, stack: ExitStack) -> Sheet:
    return TypedSheet(path, "", parquet_rows(path, content), stack)


def worksheets(path: Path, content: Path, stack: ExitStack) -> list[Sheet]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[tuple[object, ...]]:
        sheet.reset_dimensions()  # some programs state a wrong size
        try:
            yield from sheet.iter_rows(values_only=True)
        except Exception as error:  # a damaged workbook raises anything
            raise _damaged(path, error) from None

    try:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        _copy_without_empty_rows(content, copy)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(copy, read_only=True, data_only=True, keep_links=False)
    except Exception as error:
        raise _damaged(path, error) from None
    stack.callback(book.close)
    return [TypedSheet(path, str(sheet.title), rows(sheet), stack) for sheet in book.worksheets]


def _copy_without_empty_rows(content: Path, file: Any) -> None:
    """A formatted column makes a million of them, and openpyxl would take a minute to find them empty."""
    with (
        zipfile.ZipFile(content) as archive,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        held = sum(part.file_size for part in archive.infolist() if "/worksheets/" not in part.filename)
        if held > _LARGEST_TEXTS:
            raise ValueError(f"it unpacks to over {_LARGEST_TEXTS:,} bytes")
        for name in dict.fromkeys(archive.namelist()):
            with archive.open(name) as source, copy.open(name, "w", force_zip64=True) as target:
                while chunk := source.read(1 << 20):
                    target.write(_EMPTY_ROW.sub(b"", chunk) if "/worksheets/" in name else chunk)


def _damaged(path: Path, error: Exception) -> BadInput:
    return BadInput(f"{path}: cannot be read as an .xlsx workbook ({reason(error)[:200]}); save it as CSV")
