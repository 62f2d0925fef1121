"""The spellings of a date and of a time of day."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone
from typing import NamedTuple

# English, French, German, Spanish, Italian, Portuguese and Dutch. Any unambiguous beginning will do.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "JST": 9}
_ZONE_HOURS |= {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,-]))(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d)(?:[.,:;](?P<fraction>\d{1,9}))?)?"
    r"\s*(?:(?P<half>[AP])\.?\s?M\.?)?\s*(?P<zone>[A-Z]{1,4})?\s*"
    r"(?:(?P<sign>[-+])(?P<zh>[01]?\d):?(?P<zm>[0-5]\d)?)?(?P<year>\s\d{4})?$",
    re.I,
)
_DOTTED_CLOCK = re.compile(r"(?<=[\sT_])(\d{1,2})[.-](\d\d)[.-](\d\d)(?=$|[\s.,])")
_SIEMENS_PREFIX = re.compile(r"^(?:DTL?|LDT|D|TOD)#", re.I)
_LAST_CENTURY_FROM = 70
_LONGEST = 80  # characters


class Spelt(NamedTuple):
    day: str
    """The text of the date; empty if there is only a time of day."""
    clock: timedelta
    zone: timezone | None


def split(cell: str) -> Spelt | None:
    """None if the cell is neither a date nor a time of day."""
    if len(cell) > _LONGEST:
        return None
    cell = _SIEMENS_PREFIX.sub("", cell if cell.isascii() else unicodedata.normalize("NFKC", cell))
    if ":" not in cell:
        cell = _DOTTED_CLOCK.sub(r"\1:\2:\3", cell)
    match = _CLOCK.search(cell)
    if match is None:
        return Spelt(cell, timedelta(), None) if meanings(cell) else None
    day = cell[: match.start()].rstrip(" T_,-") + (match["year"] or "")
    hours, zone = int(match["h"]), None
    if (day and (hours > 24 or not meanings(day))) or (match["half"] and hours > 12):
        return None
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] in "Pp" else 0)
    if match["sign"]:
        offset = timedelta(hours=int(match["zh"]), minutes=int(match["zm"] or 0))
        zone = timezone(offset if match["sign"] == "+" else -offset)
    elif match["zone"]:
        if match["zone"].upper() not in _ZONE_HOURS:
            return None
        zone = timezone(timedelta(hours=_ZONE_HOURS[match["zone"].upper()]))
    seconds = int(match["m"]) * 60 + float(f"{match['s'] or 0}.{match['fraction'] or 0}")
    return Spelt(day, timedelta(0, hours * 3600 + seconds), zone)


def iso(cell: str) -> datetime | None:
    """The quick way, for the usual spelling."""
    if cell[4:5] == "-" or cell[8:9] == "T":
        try:
            return datetime.fromisoformat(cell) if cell[13:14] not in ".-" or len(cell) <= 13 else None
        except ValueError:
            pass
    return None


def is_date(cell: str) -> bool:
    return iso(cell) is not None or ((spelt := split(cell)) is not None and bool(spelt.day))


def is_time(cell: str) -> bool:
    return iso(cell) is not None or (any(map(str.isdigit, cell[:_LONGEST])) and split(cell) is not None)


def is_time_of_day(cell: str) -> bool:
    return (spelt := split(cell)) is not None and not spelt.day


@functools.lru_cache(maxsize=4096)
def meanings(text: str) -> dict[str, date]:
    """The date under each order of day, month and year that makes it one. Under "any" if none is needed."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))
    numbers, words = re.findall(r"\d+", plain), re.findall(r"[a-z\ufffd?]{3,}", plain)
    months = list(filter(None, map(_month, words)))  # a weekday, such as mar., comes first
    orders: dict[str, tuple[str, str | int, str]] = {}
    if len(numbers) == 2 and months:
        first, last = numbers
        orders = {"any": (first, months[-1], last) if len(first) == 4 else (last, months[-1], first)}
    elif len(numbers) == 1 and len(text) == len(numbers[0]) == 8 and text[:2] in ("19", "20"):
        orders = {"any": (text[:4], text[4:6], text[6:])}
    elif re.search(r"[a-z][-_]?\d", plain):  # a tag's name, such as TT-10-01-20
        pass
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        orders = {"any": (numbers[0], numbers[1], numbers[2])}
    elif len(numbers) == 3:
        a, b, c = numbers
        orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    found = {}
    for order, (year, month, day) in orders.items():
        if len(year) in (2, 4) and len(day) <= 2 and len(str(month)) <= 2:
            century = 0 if len(year) == 4 else 1900 if int(year) >= _LAST_CENTURY_FROM else 2000
            try:
                found[order] = date(century + int(year), int(month), int(day))
            except ValueError:
                continue
    return found


def shape(text: str) -> str:
    """Dates of one shape are taken to come from one program, and to share an order."""
    return re.sub(r"\d{1,2}", "0", text)


def proven_order(texts: Iterable[str]) -> list[str]:
    """The orders that these dates leave open, of those that anyone writes in their shape."""
    texts = set(texts)
    orders = [order for order in ("dmy", "mdy", "ymd") if all(order in meanings(text) for text in texts)]
    sample = next(iter(texts))
    usual = ("dmy",) if "." in sample else ("dmy", "mdy") if "/" in sample else ("dmy", "mdy", "ymd")
    days = {order: sorted(meanings(text)[order] for text in texts) for order in orders}
    # A run through midnight gives days that follow each other in one order alone.
    unbroken = [o for o, d in days.items() if len(d) > 1 and (d[-1] - d[0]).days == len(set(d)) - 1]
    orders = unbroken or [order for order in orders if order in usual] or orders
    return orders[:1] if all(days[order] == days[orders[0]] for order in orders) else orders


def _month(word: str) -> int | None:
    """An earlier program may have lost a letter with an accent, and left a mark in its place."""
    start = re.compile(r"\b" + re.sub(r"[\ufffd?]+", "[aeuc]", word))
    fitting = [n for n, names in enumerate(_MONTHS, start=1) if start.search(names)]
    return fitting[0] if len(fitting) == 1 else None
