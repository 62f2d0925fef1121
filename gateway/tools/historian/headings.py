"""What a column's heading, or a tag's name in a long file, stands for."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

from gateway.site.site import Site
from gateway.site.values import node_id_parts

_ROLE_WORDS = {
    "time": "time timestamp time_stamp datetime date_time date_and_time timestring time_string t ts zeit "
    "zeitstempel uhrzeit datum_uhrzeit datum_zeit heure temps horodatage date_heure hora tiempo ora tijd "
    "elapsed elapsed_time seconds sourcetimestamp source_timestamp sourcetime source_time utc utc_time "
    "time_utc timestamp_utc local_time time_of_day",
    "date": "date datum fecha utc_date",
    "tag": "tag tagname tag_name varname var_name variable name item itemid point pointname point_name "
    "signal node nodeid node_id sensor channel parameter",
    "value": "value varvalue var_value valuey val pv wert valeur valor valore waarde reading",
    "quality": "quality opcquality opc_quality status statuscode status_code quality_code qualitat qualite",
    "validity": "validity valid is_valid isgood is_good good",
    "unit": "unit units uom engunits eng_units einheit unite",
}
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us \N{GREEK SMALL LETTER MU}s microseconds",
    "min": "min mins minutes",
    "h": "h hr hrs hours",
    "d": "d days",
}
_TIME_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_BRACKETED = re.compile(r"\s*[(\[\uff08]([^()\[\]\uff08]*)[)\]\uff09]$")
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


def stated_unit(heading: str) -> str | None:
    return match[1].strip() if (match := _BRACKETED.search(heading[:_LONGEST])) else None


def role(heading: str) -> str | None:
    """That of a heading which names no variable, such as `Timestamp` or `Value`."""
    words = plain(bare(heading))
    stem, _, last = words.rpartition("_")
    return _ROLES.get(words) or ("time" if last in _TIME_UNITS and _ROLES.get(stem) == "time" else None)


def time_unit(heading: str) -> str | None:
    return _TIME_UNITS.get(plain(heading).rpartition("_")[2])


class Names:
    """The variables that are looked for, by each of the labels that they may have in one file."""

    def __init__(self, site: Site, references: Iterable[str], file_labels: Collection[str]) -> None:
        own_file = {label.casefold() for label in file_labels}
        self.labels: dict[str, list[str]] = {}
        self.numbered: dict[str, int] = {}
        """The variables that are given by their column's number, and that column's index."""
        for name in (*site.tags, *references):
            given = site.config.data.columns.get(name)
            if given is None:
                nodes = [node_id_parts(site.tags[name].node)[2]] if name in site.tags else []
                self.labels[name] = [name, *([site.tags[name].node] if nodes else [])]
                self.labels[name] += [node for node in nodes if not node.isdigit()]
                continue
            file, colon, column = given.rpartition(":")
            label = column if colon and file.casefold() in own_file else given
            self.labels[name] = [label]
            if label.isascii() and label.isdigit() and int(label) > 0:
                self.numbered[name] = int(label) - 1
        self._by_label: dict[tuple[int, str], list[tuple[int, str]]] = {}
        for name, labels in self.labels.items():
            for rank, label in enumerate(labels):
                for form in enumerate((label, label.casefold(), plain(label))):
                    self._by_label.setdefault(form, []).append((rank, name))

    def matches(self, heading: str) -> list[Match]:
        """Several variables may be given one column."""
        short = bare(heading).rpartition("\\")[2]  # WinCC and PI put the archive or the server first
        forms = [(0, heading), (1, heading.casefold()), (2, plain(heading)), (2, plain(short))]
        for closeness, form in enumerate(forms):
            if form[1] and (found := self._by_label.get(form)):
                return [Match(closeness + len(forms) * rank, name, "value") for rank, name in found]
        for words in (plain(heading).split("_"), plain(short).split("_")):
            for cut in (-1, -2):
                part = role("_".join(words[cut:])) if len(words[-1]) > 1 else None
                if (
                    part
                    and part not in ("tag", "unit")
                    and (found := self._by_label.get((2, "_".join(words[:cut]))))
                ):
                    return [Match(100 + rank, name, part) for rank, name in found]
        return []
