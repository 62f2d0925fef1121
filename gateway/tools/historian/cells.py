"""The text of one cell, as a number or a quality. A `ValueError` says what to do instead."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable

_TRUE = ("true", "on", "yes", "wahr", "ein", "ja", "vrai", "oui", "verdadero", "vero", "waar")
_FALSE = ("false", "off", "no", "falsch", "aus", "nein", "faux", "non", "falso", "onwaar")
_WORDS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?P<a>[.,])?[0-9]*|(?P<b>[.,])[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}(?P<group>[., '\u2019])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])[0-9]+)?"
)
_STATUS_WITH_CODE = re.compile(r"#|[-+]?1[.,]#|(?:\[-?\d+\]|bad|uncertain|err|comm|i/o|no data)", re.I)
_NOT_FINITE = {"nan", "inf", "+inf", "-inf", "infinity", "-infinity"}
_ABSENCE = re.compile(r"nan|null|none|#?n/?a|-+|#\w+[!?]|bad(?: \w+)?|no data|i/o timeout|comm fail", re.I)
_MOST_WORDS_KEPT = 20
_OTHER_MARK = {".": ",", ",": "."}
_GOOD = re.compile(r"good|ok\b|valid\b|gut\b|bon|normal\b|true$|yes$|g$", re.I)
_BAD = re.compile(r"bad|uncertain|invalid|questionable|doubtful|suspect|schlecht|mauvais|false$", re.I)
_VERDICT = re.compile(r"good|bad|uncertain|questionable|suspect|gut$|schlecht$", re.I)
_GOOD_CLASSIC = range(128, 256)  # OPC Classic's Good is 192 and up, and WinCC's also 128
_LOWEST_UA_CODE = 0x10000
_LOWEST_UA_DOUBT = 0x40000000


class Stored(str):
    """A number that a workbook holds as one, so that no decimal mark is in question."""

    __slots__ = ()


class Numbers:
    """Reads the numbers of one file, which may use a decimal point or a decimal comma but not both."""

    def __init__(self, decimal: str | None = None) -> None:
        self._mark = {"point": ".", "comma": ",", None: None}[decimal]
        self._grouping = self._proven = decimal is not None
        self._doubtful: str | None = None
        self.words: Counter[str] = Counter()
        """Text such as "Bad" or "No Data" that stood in for a value."""

    @property
    def unproven(self) -> str | None:
        """A number such as 1,234, if no other one has shown that its comma is a decimal mark."""
        return None if self._proven or self._mark != "," else self._doubtful

    def number(self, cell: str) -> float | None:
        if type(cell) is Stored:
            return float(cell)
        if self._proven and _OTHER_MARK[self._mark or "."] not in cell and "_" not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
        mark = plain and (plain["a"] or plain["b"])
        if grouped and (not mark or (self._grouping and mark != self._mark)):
            self._note(cell, grouped["mark"] or _OTHER_MARK.get(grouped["group"]), proof=True)
            self._grouping |= grouped["group"] in _OTHER_MARK
            return float(cell.replace(grouped["group"], "").replace(",", "."))
        if plain is None:
            return None
        self._note(cell, mark, proof=not grouped)
        return float(cell.replace(",", "."))

    def value(self, cell: str) -> float:
        """NaN stands for an unusable value."""
        if (number := self.number(cell)) is not None:
            return number if math.isfinite(number) else math.nan
        word = cell.lower()
        if word in _WORDS:
            return _WORDS[word]
        if any(map(str.isdigit, cell)) and not _STATUS_WITH_CODE.match(cell):
            raise ValueError(f"{cell[:40]!r} is not a number; remove any unit or remark from the cell")
        return math.nan if word in _NOT_FINITE else self.unusable(cell)

    def unusable(self, why: str) -> float:
        if why[:40] in self.words or len(self.words) < _MOST_WORDS_KEPT:
            self.words[why[:40]] += 1
        return math.nan

    def _note(self, cell: str, mark: str | None, *, proof: bool) -> None:
        if not mark:
            return
        self._mark = self._mark or mark
        if mark != self._mark:
            raise ValueError(
                f"{cell!r} does not fit the decimal mark {self._mark!r} of earlier numbers; use one decimal "
                "mark, and if the other groups thousands, add --decimal point or --decimal comma"
            )
        self._proven |= proof
        self._doubtful = self._doubtful or cell


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_quality(cell: str) -> bool:
    """Whether it can hardly be anything else."""
    return cell == "192" or (cell.lower() not in _WORDS and bool(_GOOD.match(cell) or _BAD.match(cell)))


def is_verdict(cell: str) -> bool:
    """Whether it is a quality under any heading."""
    return bool(_VERDICT.match(cell))


def is_absence(cell: str) -> bool:
    """Whether it says that there is no value, even where any text could be one."""
    return bool(_ABSENCE.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in _WORDS


class Qualities:
    """Tells which cells of one file's quality columns stand beside a usable value.

    Zero is Good in OPC UA and Bad in OPC Classic, so the file's other codes decide; `all_cells` reads them.
    """

    def __init__(self, good: Collection[str], all_cells: Callable[[], Iterable[str]]) -> None:
        self._good, self._all_cells = {word.casefold() for word in good}, all_cells
        self._verdicts: dict[tuple[str, bool], bool] = {}

    def usable(self, cell: str, *, validity: bool) -> bool:
        """In a column of `validity`, 1 is known to mean yes."""
        verdict = self._verdicts.get((cell, validity))
        if verdict is None:
            verdict = self._judge(cell, validity)
            if len(self._verdicts) < 1000 or _code(cell) == 0:
                self._verdicts[cell, validity] = verdict
        return verdict

    def _judge(self, cell: str, validity: bool) -> bool:
        if not cell or self._good:
            return not cell or cell.casefold() in self._good
        if (code := _code(cell)) is None:
            return bool(_GOOD.match(unicodedata.normalize("NFKC", cell)))
        if validity and code < _GOOD_CLASSIC.start:
            return code == 1
        if code:
            return code in _GOOD_CLASSIC or _LOWEST_UA_CODE <= code < _LOWEST_UA_DOUBT or self._one(code)
        others = self._codes() - {0}
        if others & {192, 128}:
            return False
        if all(other >= _LOWEST_UA_CODE for other in others):
            return True
        raise ValueError(
            f"holds the quality codes 0 and {min(others)}, and either may mean good; "
            f"add --good-quality 0 or --good-quality {min(others)}"
        )

    def _one(self, code: int) -> bool:
        """Beside 0, which is then refused as ambiguous, or beside 192, a 1 is not known to be good."""
        return code == 1 and 192 not in self._codes()

    def _codes(self) -> set[int]:
        codes: set[int] = set()
        for cell in self._all_cells():
            if (code := _code(cell)) is not None and len(codes) < 1000:
                codes.add(code)
            if code == 192:
                break
        return codes


def _code(cell: str) -> int | None:
    """Signed or not, and decimal or hexadecimal."""
    try:
        whole = int(cell, 16) if cell[:2].lower() == "0x" else int(float(cell.replace(",", ".")))
    except (ValueError, OverflowError):
        return None
    return whole % 2**32
