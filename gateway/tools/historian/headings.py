"""What a column's heading, or a tag's name in a long file, stands for."""

import functools
import re
import unicodedata
from collections.abc import Collection
from datetime import timedelta, timezone
from typing import NamedTuple

from gateway.site.values import node_id_parts
from gateway.tools.historian.stated_units import without_unit
from gateway.tools.historian.wanted import Wanted

_ROLE_WORDS = {
    "time": "time timestamp time_stamp datetime date_time date_and_time timestring time_string t ts zeit "
    "zeitstempel uhrzeit datum_uhrzeit datum_zeit heure temps horodatage date_heure hora tiempo ora tijd "
    "elapsed elapsed_time seconds sourcetimestamp source_timestamp sourcetime source_time utc utc_time "
    "time_utc timestamp_utc local_time time_of_day sampletime",
    "milliseconds": "millitm ms msec millis millisec millisecond milliseconds",
    "set point": "setpoint set_point sp sollwert consigne",
    "date": "date datum fecha utc_date",
    "tag": "tag tagname tag_name varname var_name variable name item itemid point pointname point_name "
    "signal node nodeid node_id sensor channel parameter",
    "value": "value varvalue var_value valuey val pv wert valeur valor valore waarde reading istwert",
    "quality": "quality opcquality opc_quality status statuscode status_code quality_code qualitat qualite",
    "validity": "validity valid is_valid isgood is_good good",
    "unit": "unit units uom engunits eng_units einheit unite",
}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us \N{GREEK SMALL LETTER MU}s microseconds",
    "ns": "ns nsec nanoseconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "d": "d days",
}
_TIME_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_BRACKETED = re.compile(r"\s*[(\[\uff08]([^()\[\]\uff08]*)[)\]\uff09]$")
_OFFSET = re.compile(r"[,\s(\[]*\b(?:GMT|UTC) ?([-+])([01]?\d)(?::?([0-5]\d))?[)\]]?$")
_LONGEST = 1000  # characters


class Match(NamedTuple):
    closeness: int
    """0 is to the letter."""
    variable: str
    role: str
    """Whether the column holds the variable's value, time, quality or validity."""


def plain(text: str) -> str:
    """Without letter case, accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text[:_LONGEST].casefold())
    return "_".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))


def bare(heading: str) -> str:
    """Without a unit in brackets."""
    return _BRACKETED.sub("", heading[:_LONGEST])


def column_number(label: str) -> int:
    """From 1, or 0 if it is none. A leading zero marks a channel's name."""
    return int(label) if re.fullmatch(r"[1-9][0-9]{0,5}", label) else 0


def zone(heading: str) -> timezone | None:
    if match := _OFFSET.search(heading[:_LONGEST]):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    return None


@functools.lru_cache(maxsize=4096)
def role(heading: str) -> str | None:
    """That of a heading which names no variable, such as `Timestamp` or `Value`."""
    words = plain(bare(_OFFSET.sub("", heading[:_LONGEST])))
    stem, _, last = words.rpartition("_")
    return _ROLES.get(words) or ("time" if last in _TIME_UNITS and _ROLES.get(stem) == "time" else None)


def time_unit(heading: str) -> str | None:
    return _TIME_UNITS.get(plain(heading).rpartition("_")[2])


class Names:
    """The variables that are looked for, by each of the labels that they may have in one file."""

    def __init__(self, wanted: Wanted, file_labels: Collection[str]) -> None:
        own_file = {label.casefold() for label in file_labels}
        self.labels: dict[str, list[str]] = {}
        for name in (*wanted.nodes, *wanted.references):
            if given := wanted.options.columns.get(name):
                file, colon, column = given.rpartition(":")
                self.labels[name] = [column if colon and file.casefold() in own_file else given]
            elif node := wanted.nodes.get(name):
                identifier = node_id_parts(node)[2]
                self.labels[name] = [name, node, *([] if identifier.isdigit() else [identifier])]
            else:
                self.labels[name] = [name]
        self._by_label: dict[tuple[int, str], list[tuple[int, str]]] = {}
        for name, labels in self.labels.items():
            for rank, label in enumerate(labels):
                for form in enumerate((label, label.casefold(), plain(label))):
                    self._by_label.setdefault(form, []).append((rank, name))

    def matches(self, heading: str) -> list[Match]:
        """Several variables may be given one column."""
        if not self._by_label:
            return []
        short = bare(heading).rpartition("\\")[2]  # WinCC and PI put the archive or the server first
        forms = [(0, heading), (1, heading.casefold()), (2, plain(heading)), (2, plain(short))]
        forms.append((2, plain(without_unit(short))))
        for closeness, form in enumerate(forms):
            if form[1] and (found := self._by_label.get(form)):
                return [Match(closeness + len(forms) * rank, name, "value") for rank, name in found]
        for words in (plain(heading).split("_"), plain(short).split("_")):
            for cut in (-1, -2):
                part = role("_".join(words[cut:])) if len(words[-1]) > 1 else None
                found = self._by_label.get((2, "_".join(words[:cut])))
                if found and part and part not in ("tag", "unit", "milliseconds", "set point"):
                    return [Match(100 + rank, name, part) for rank, name in found]
        return []
