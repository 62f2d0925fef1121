"""A text file or a workbook's sheet as numbered rows of text, which can be read any number of times."""

import codecs
import csv
import datetime
import itertools
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Protocol

from gateway.errors import BadInput, reason
from gateway.tools.historian.cells import Stored

HEADER_WITHIN = 1000  # lines
_SEPARATORS = "\t;|, "  # a comma or a space may also stand inside a cell, so they come last
_LONGEST_LINE = 1_000_000
_LARGEST_HEAD = 4_000_000  # characters
_LARGEST_TEXTS = 200_000_000  # bytes; a workbook's texts are all held in memory
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV|[A-Z/0]+[!?]|#{3})|```)")  # and not a spreadsheet's #DIV/0!
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman")
_ASIAN_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950")
_WESTERN_FALLBACK = "softsensor-cp1252"

Line = tuple[int, list[str]]
"""A row's number in the file, and its cells."""


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_WESTERN_FALLBACK, _as_western)


class Sheet(Protocol):
    path: Path
    title: str
    """Empty for a text file."""
    name: str
    """For messages."""

    def heads(self) -> Iterator[tuple[str, list[Line]]]:
        """Each separator that may be the right one, and the first rows as it splits them."""

    def lines(self, separator: str, first: int) -> Generator[Line]:
        """The rows that are not empty, from the one numbered `first`."""


class TextFile:
    def __init__(self, path: Path, content: Path, encoding: str) -> None:
        self.path, self.title, self.name = path, "", str(path)
        self._content, self._encoding = content, encoding

    def heads(self) -> Iterator[tuple[str, list[Line]]]:
        plain: list[tuple[int, str]] = []
        commented: list[tuple[int, str]] = []
        size = 0
        with closing(self._numbered()) as numbered:
            for number, text in numbered:
                if _COMMENT.match(text):
                    # The last comment above the data may be the header, as NumPy writes it.
                    commented = commented if plain else [(number, text.lstrip("# "))]
                elif text.strip():
                    plain.append((number, text))
                    size += len(text)
                if len(plain) >= HEADER_WITHIN or size > _LARGEST_HEAD:
                    break
        for head in (plain, commented + plain) if commented else (plain,):
            for separator in _SEPARATORS:
                if any(separator in text for _, text in head):
                    yield separator, list(_split_head(head, separator))

    def lines(self, separator: str, first: int) -> Generator[Line]:
        number = 0

        def texts(numbered: Iterator[tuple[int, str]]) -> Iterator[str]:
            nonlocal number
            for number, text in numbered:
                if number >= first and not _COMMENT.match(text):
                    yield text

        with closing(self._numbered()) as numbered:
            reader = csv.reader(texts(numbered), delimiter=separator, skipinitialspace=True)
            start = 0
            try:
                for cells in reader:
                    if reader.line_num > start + 1 and "".join(cells).count(separator) >= len(cells) > 1:
                        raise csv.Error("a cell has swallowed the rows above this one")
                    start = reader.line_num
                    cells = [cell.strip() for cell in cells]
                    if any(cells):
                        yield number, cells
            except csv.Error as error:
                remedy = "look for a quote that is never closed"
                raise BadInput(f"{self.name}: line {number}: {error}; {remedy}") from None

    def _numbered(self) -> Generator[tuple[int, str]]:
        errors = _WESTERN_FALLBACK if self._encoding == "utf-8-sig" else "replace"
        try:
            with self._content.open(encoding=self._encoding, errors=errors) as file:
                for number, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), start=1):
                    if len(text) >= _LONGEST_LINE:
                        if not _COMMENT.match(text):
                            raise BadInput(
                                f"{self.name}: line {number}: is longer than {_LONGEST_LINE:,} characters; "
                                "is this a CSV file?"
                            )
                        while text and not text.endswith("\n"):
                            text = file.readline(_LONGEST_LINE)
                        text = "#"
                    # Joined files keep their byte-order marks, and a power cut leaves zeros or a Ctrl-Z.
                    yield number, text.strip("\ufeff\0\x1a")
        except (OSError, UnicodeError) as error:
            raise _unreadable(self.path, error) from None


def _split_head(head: list[tuple[int, str]], separator: str) -> Iterator[Line]:
    """Line by line, so that a stray quote in a title does no harm. A heading may still wrap once or twice."""
    position = 0
    while position < len(head):
        number, text = head[position]
        position += 1
        closers = [i for i in range(position, min(position + 3, len(head))) if head[i][1].count('"') % 2]
        if text.count('"') % 2 and closers and f'{separator}"' in separator + text:
            text += "".join(more for _, more in head[position : closers[0] + 1])
            number, position = head[closers[0]][0], closers[0] + 1
        try:
            cells = [c.strip() for c in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
        except (csv.Error, StopIteration):
            continue
        if any(cells):
            yield number, cells


class Worksheet:
    def __init__(self, path: Path, sheet: Any) -> None:
        self.path, self.title, self.name = path, str(sheet.title), f"{path}, sheet {sheet.title}"
        self._sheet = sheet
        sheet.reset_dimensions()  # some programs state a wrong size

    def heads(self) -> Iterator[tuple[str, list[Line]]]:
        with closing(self.lines("", 0)) as lines:
            head = list(itertools.islice(lines, HEADER_WITHIN))
        yield "", head

    def lines(self, separator: str, first: int) -> Generator[Line]:
        rows = enumerate(self._sheet.iter_rows(values_only=True), start=1)
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                    block = list(itertools.islice(rows, 200))
            except Exception as error:  # a damaged workbook raises anything
                raise _damaged(self.path, error) from None
            if not block:
                return
            for number, values in block:
                if number >= first and any(cells := [_text(value) for value in values]):
                    yield number, cells


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")  # a further column may hold the time of day
    return "" if value is None else str(value).strip()


def open_sheets(path: Path, encoding: str | None, labels: Collection[str], stack: ExitStack) -> list[Sheet]:
    """The `labels` that are looked for tell the code page. `stack` closes whatever is left open."""
    content = path
    try:
        with path.open("rb") as file:
            if not path.is_file():  # a pipe can be read only once
                content = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data")
                with content.open("wb") as copy:
                    copy.write(start := file.read(_LONGEST_LINE))
                    if len(start) == _LONGEST_LINE and path.is_fifo():  # a device may never end
                        shutil.copyfileobj(file, copy)
        with content.open("rb") as file:
            start = file.read(_LONGEST_LINE)
    except OSError as error:
        raise _unreadable(path, error) from None
    if start.startswith(b"PK\x03\x04"):
        return _worksheets(path, content, stack)
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadInput(f"{path}: is an .xls file, or is locked or packed; save it as CSV or plain .xlsx")
    return [TextFile(path, content, _encoding(start, encoding, labels))]


def _worksheets(path: Path, content: Path, stack: ExitStack) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(content) as archive:
            held = sum(part.file_size for part in archive.infolist() if "/worksheets/" not in part.filename)
        if held > _LARGEST_TEXTS:
            raise ValueError(f"it unpacks to over {_LARGEST_TEXTS:,} bytes")
        with warnings.catch_warnings(action="ignore"):
            file = stack.enter_context(content.open("rb"))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except Exception as error:
        raise _damaged(path, error) from None
    stack.callback(book.close)
    return [Worksheet(path, sheet) for sheet in book.worksheets]


def _encoding(start: bytes, given: str | None, labels: Collection[str]) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if given and not start.startswith(codecs.BOM_UTF8):
        return given
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Numbers are ASCII in every code page, so the right one is that which spells the wanted headings.
    foreign = [label.casefold() for label in labels if not label.isascii()]

    def spelt(encoding: str) -> int:
        text = start.decode(encoding, errors="replace").casefold()
        return sum(label in text for label in foreign)

    return max(("utf-8-sig", *_CODE_PAGES, *_ASIAN_CODE_PAGES), key=spelt) if foreign else "utf-8-sig"


def _unreadable(path: Path, error: Exception) -> BadInput:
    return BadInput(f"{path}: cannot be read ({reason(error)}); check the path")


def _damaged(path: Path, error: Exception) -> BadInput:
    return BadInput(f"{path}: cannot be read as an .xlsx workbook ({reason(error)[:200]}); save it as CSV")
