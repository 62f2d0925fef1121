"""The text of one cell, as a number or a time. A `ValueError` says what to write instead."""

import math
import re
from collections import Counter
from datetime import datetime, timedelta

_WORDS = dict.fromkeys(["true", "on", "yes"], 1.0) | dict.fromkeys(["false", "off", "no"], 0.0)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?P<a>[.,])?[0-9]*|(?P<b>[.,])[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = {"nan", "inf", "+inf", "-inf", "infinity", "-infinity"}
_MOST_WORDS_KEPT = 20


class Numbers:
    """Reads the numbers of one file, which may use a decimal point or a decimal comma but not both."""

    def __init__(self) -> None:
        self._mark: str | None = None
        self.words: Counter[str] = Counter()
        """Text such as "Bad" or "No Data" that stood in for a value."""

    def number(self, cell: str) -> float | None:
        cell = cell.replace("\N{MINUS SIGN}", "-")
        match = _NUMBER.fullmatch(cell)
        if match is None:
            return None
        if mark := match["a"] or match["b"]:
            self._mark = self._mark or mark
            if mark != self._mark:
                raise ValueError(
                    f"{cell!r} has {mark!r} where earlier numbers have {self._mark!r}; "
                    "use one decimal mark, and no thousands separators"
                )
        return float(cell.replace(",", "."))

    def value(self, cell: str) -> float:
        """NaN stands for an unusable value."""
        if (number := self.number(cell)) is not None:
            return number
        word = cell.lower()
        if word in _WORDS:
            return _WORDS[word]
        if any(map(str.isdigit, cell)) and not cell.startswith("#"):  # as in a spreadsheet's #DIV/0!
            raise ValueError(f"{cell[:40]!r} is not a number; remove units and thousands separators")
        if word not in _NOT_FINITE and (cell[:40] in self.words or len(self.words) < _MOST_WORDS_KEPT):
            self.words[cell[:40]] += 1
        return math.nan


class Timeline:
    """Turns times into seconds since the first one, and back into the file's own notation."""

    def __init__(self, numbers: Numbers) -> None:
        self._numbers = numbers
        self._origin: datetime | float | None = None

    def offset(self, cell: str) -> float:
        moment = self._moment(cell)
        if self._origin is None:
            self._origin = moment
        origin = self._origin
        if isinstance(moment, float) and isinstance(origin, float):
            return moment - origin
        if isinstance(moment, float) or isinstance(origin, float):
            raise ValueError(f"{cell!r} mixes dates with seconds; write every time the same way")
        if (moment.tzinfo is None) != (origin.tzinfo is None):
            raise ValueError(f"{cell!r} mixes times with and without a zone; give all of them one, or none")
        return (moment - origin).total_seconds()

    def label(self, offset: float) -> str:
        if isinstance(self._origin, datetime):
            return (self._origin + timedelta(seconds=offset)).isoformat().replace("+00:00", "Z")
        return f"{(self._origin or 0.0) + offset:.6f}".rstrip("0").rstrip(".")

    def _moment(self, cell: str) -> datetime | float:
        number = self._numbers.number(cell)
        if number is not None and math.isfinite(number):
            return number
        try:
            return datetime.fromisoformat(cell.upper())
        except ValueError:
            raise ValueError(
                f"{cell[:40]!r} is not a time; write seconds, or ISO 8601 such as 2026-01-05T08:00:00Z"
            ) from None
