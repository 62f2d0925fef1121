"""A text file as numbered rows of text, which can be read any number of times."""

import codecs
import csv
import itertools
import re
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Protocol

from gateway.errors import BadInput, reason

_SEPARATORS = "\t;|, "  # a comma or a space may also stand inside a cell, so they come last
LONGEST_LINE = 1_000_000
COMMENT_CELLS = ["#"]
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV|[A-Z/0]+[!?]|#{3})|```)")  # and not a spreadsheet's #DIV/0!
_HASHED_ROW = re.compile(  # a tag such as `#1 Kiln`, two further cells, and a figure in one of them
    r'#(?![^\t;|,]*\d:\d\d)(?=[^\t;|,]*[^\W\d])[^\t;|,"]{1,200}([\t;|,])(?=.*\1)(?:.*\1)? *"?[-+]?\d'
)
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

    def separators(self) -> list[str]:
        """Each that may be the right one."""

    def scan(self, separator: str) -> Generator[Line]:
        """The rows that are not empty, with titles and preambles, in which a stray quote does no harm."""

    def lines(self, separator: str, first: int, *, hashed: bool) -> Generator[Line]:
        """Those of a table, from the one numbered `first`. If `hashed`, its rows may begin with #."""


class TextFile:
    def __init__(self, path: Path, content: Path, encoding: str) -> None:
        self.path, self.title, self.name = path, "", str(path)
        self._content, self._encoding = content, encoding

    def separators(self) -> list[str]:
        with closing(self._uncommented()) as texts:
            used = {mark for _, text in itertools.islice(texts, 1000) for mark in _SEPARATORS if mark in text}
        return [*(mark for mark in _SEPARATORS if mark in used), "\t"]  # the last is for a single column

    def scan(self, separator: str) -> Generator[Line]:
        waiting: list[tuple[int, str]] = []
        with closing(self._uncommented()) as texts:
            while line := waiting.pop(0) if waiting else next(texts, None):
                number, text = line
                quotes = text.count('"')
                if quotes % 2 and f'{separator}"' in separator + text:  # a heading may wrap a few times
                    waiting += itertools.islice(texts, 3 - len(waiting))
                    if end := next((i for i, (_, more) in enumerate(waiting, 1) if more.count('"') % 2), 0):
                        text += "".join(more for _, more in waiting[:end])
                        number, waiting = waiting[end - 1][0], waiting[end:]
                try:
                    plainly = not quotes and separator != " "
                    cells = text.split(separator) if plainly else next(_reader([text], separator))
                except csv.Error:
                    continue
                if any(cells := [*map(str.strip, cells)]):
                    yield number, cells

    def _uncommented(self) -> Generator[tuple[int, str]]:
        """The last comment above all else stays, as NumPy writes the header there."""
        begun, comment = False, []
        with closing(self._numbered()) as numbered:
            for number, text in numbered:
                if _COMMENT.match(text) and not _HASHED_ROW.match(text):
                    comment = [(number, text.lstrip("# "))]
                elif text.strip():
                    if not begun:
                        yield from comment
                        begun = True
                    yield number, text

    def lines(self, separator: str, first: int, *, hashed: bool) -> Generator[Line]:
        number = 0

        def texts(numbered: Iterator[tuple[int, str]]) -> Iterator[str]:
            nonlocal number
            for number, text in numbered:
                if number >= first:
                    is_comment = _COMMENT.match(text) and not (hashed and _HASHED_ROW.match(text))
                    yield COMMENT_CELLS[0] if is_comment else text

        with closing(self._numbered()) as numbered:
            reader = _reader(texts(numbered), separator)
            start = 0
            try:
                for cells in reader:
                    if reader.line_num > start + 1 and "".join(cells).count(separator) >= len(cells) > 1:
                        raise csv.Error("a cell has swallowed the rows above this one")
                    start = reader.line_num
                    cells = [*map(str.strip, cells)]
                    if any(cells):
                        yield number, cells
            except csv.Error as error:
                remedy = "look for a quote that is never closed"
                raise BadInput(f"{self.name}: line {number}: {error}; {remedy}") from None

    def _numbered(self) -> Generator[tuple[int, str]]:
        errors = _WESTERN_FALLBACK if self._encoding == "utf-8-sig" else "replace"
        try:
            with self._content.open(encoding=self._encoding, errors=errors) as file:
                for number, text in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), start=1):
                    if len(text) >= LONGEST_LINE:
                        if not _COMMENT.match(text):
                            raise BadInput(
                                f"{self.name}: line {number}: is longer than {LONGEST_LINE:,} characters; "
                                "is this a CSV file?"
                            )
                        while text and not text.endswith("\n"):
                            text = file.readline(LONGEST_LINE)
                        text = "#"
                    # Joined files keep their byte-order marks, and a power cut leaves zeros or a Ctrl-Z.
                    yield number, text.strip("\ufeff\0\x1a")
        except (OSError, UnicodeError) as error:
            raise unreadable(self.path, error) from None


def _reader(texts: Iterable[str], separator: str) -> Any:
    return csv.reader(texts, delimiter=separator, skipinitialspace=True)


def encoding_of(start: bytes, given: str | None, labels: Collection[str]) -> str:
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


def unreadable(path: Path, error: Exception) -> BadInput:
    return BadInput(f"{path}: cannot be read ({reason(error)}); check the path")
