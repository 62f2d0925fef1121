"""Cells as moments, in whole microseconds, and back. A `ValueError` says what to do instead."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

from gateway.site.data_schema import DataTable
from gateway.tools.historian import dates
from gateway.tools.historian.cells import Numbers

SECOND = 1_000_000
WINCC_DAYS = "wincc"
"""The unit of WinCC's `Time_ms`: millionths of a spreadsheet's day."""
_HOUR = 3600 * SECOND
_DAY = 24 * _HOUR
_TICK = timedelta(microseconds=1)
_EPOCH, _EPOCH_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIX_MILLISECONDS = (1e12, 4e12)  # 2001 to 2096; as seconds these would be 30,000 years
_YEARS = range(1900, 3000)
_SHORTEST_RUN = 20  # rows
# One zone for each of the common rules, to recognise a clock change in a file that states no zone.
_CHANGING_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
    "Asia/Jerusalem",
)


@dataclass(frozen=True)
class Timeline:
    """The notation of a recording's times, and the first of them."""

    origin: int = 0
    dated: bool = False
    zone: tzinfo | None = None

    def label(self, offset: float) -> str:
        """`offset` is in seconds since the first row."""
        moment = self.origin + round(offset * SECOND)
        if not self.dated:
            return f"{moment / SECOND:.6f}".rstrip("0").rstrip(".")
        if self.zone is None:
            return (_EPOCH + moment * _TICK).isoformat()
        return (_EPOCH_UTC + moment * _TICK).astimezone(self.zone).isoformat().replace("+00:00", "Z")


class Track:
    """How the times of one column, or of one tag in a long file, have moved so far."""

    __slots__ = ("_direction", "_length", "latest", "run", "step")

    def __init__(self) -> None:
        self.latest: int | None = None
        self.step = self._direction = self._length = 0
        self.run = 0
        """Counts the times that a long orderly stretch of rows has ended with a step the other way."""

    def move_to(self, moment: int) -> None:
        if self.latest is not None and (step := moment - self.latest):
            if step * self._direction >= 0:
                self._length, self.step = self._length + 1, step
            else:
                self.run += self._length >= _SHORTEST_RUN
                self._length = 0
            self._direction += 1 if step > 0 else -1
        self.latest = moment


class Clock:
    """Reads the times of one file. `order_of` tells the order of day and month in a date's text."""

    def __init__(
        self, options: DataTable, numbers: Numbers, order_of: Callable[[str], str], zone: tzinfo | None
    ) -> None:
        self._numbers, self._order_of, self._order = numbers, order_of, options.date_order
        self._zone = ZoneInfo(options.timezone) if options.timezone else zone
        self._orders: dict[str, str] = {}
        self._last_day: tuple[str, datetime] = ("", _EPOCH)
        self.notation: Timeline | None = None
        """That of the first time."""

    def moment(self, cell: str, unit: str | None, track: Track) -> int:
        """`unit` is that of a plain number. `track` settles what only the rows before can."""
        parsed = dates.iso(cell) or self._parsed(cell, unit, track)
        zone = None
        if isinstance(parsed, int):
            moment = parsed
        elif parsed.year not in _YEARS:
            raise ValueError(f"{cell[:40]!r} is in the year {parsed.year}; mend it, or remove the row")
        elif zone := parsed.tzinfo:
            moment = (parsed - _EPOCH_UTC) // _TICK
        elif zone := self._zone:
            moment = _in_zone(parsed, zone, track)
        else:
            moment = (parsed - _EPOCH) // _TICK
            if track.latest is not None and track.step and moment - track.latest != track.step:
                _refuse_clock_change(parsed, moment - track.latest, track.step)
        if self.notation is None:
            self.notation = Timeline(moment, not isinstance(parsed, int), zone)
        if clash := mismatch(self.notation, dated=not isinstance(parsed, int), zoned=zone is not None):
            raise ValueError(f"{cell[:40]!r} {clash}")
        return moment

    def _parsed(self, cell: str, unit: str | None, track: Track) -> datetime | int:
        if ":" not in cell and cell.count(".") < 2 and (number := self._numbers.number(cell)) is not None:
            try:
                return counted(number, unit)
            except (OverflowError, ValueError):
                raise ValueError(f"{cell[:40]!r} is not a time; mend it, or check --time-unit") from None
        spelt = dates.split(cell)
        if spelt is None:
            raise ValueError(
                f"{cell[:40]!r} is not a time; write seconds, or a date such as 2026-01-05 08:00:00, "
                "or name the right column with --time-column"
            )
        if not spelt.day:  # a time of day alone starts again at midnight
            moment = spelt.clock // _TICK
            return moment if track.latest is None else moment + round((track.latest - moment) / _DAY) * _DAY
        if spelt.day != self._last_day[0]:
            self._last_day = (spelt.day, datetime.combine(self._date(spelt.day), time()))
        parsed = self._last_day[1] + spelt.clock
        return parsed.replace(tzinfo=spelt.zone) if spelt.zone else parsed

    def _date(self, text: str) -> date:
        meanings = dates.meanings(text)
        if "any" in meanings:
            return meanings["any"]
        if (shape := dates.shape(text)) not in self._orders:
            self._orders[shape] = self._order or self._order_of(text)
        if (order := self._orders[shape]) not in meanings:
            raise ValueError(f"{text!r} is no date in the order {order}; check --date-order")
        return meanings[order]


def counted(number: float, unit: str | None) -> datetime | int:
    if unit in ("excel", WINCC_DAYS):
        days = number / 1e6 if unit == WINCC_DAYS else number
        return _SPREADSHEET_EPOCH + timedelta(milliseconds=round(days * 86_400_000))
    for fine, per_millisecond in (("us", 1e3), ("ns", 1e6)):
        if unit in (None, "unix", fine) and _is_unix(number / per_millisecond):
            return _EPOCH_UTC + round(number / per_millisecond * 1000) * _TICK
    if unit in (None, "unix") and _is_unix(number):
        number /= 1000
    if unit == "unix":
        return _EPOCH_UTC + timedelta(seconds=number)
    if not math.isfinite(number) or abs(number) > 1e20:
        raise OverflowError
    return round(number * _SECONDS_IN[unit or "s"] * SECOND)


def unit_of_times(cell: str, unit: str | None) -> str:
    """How `counted` takes this one, in words."""
    if unit in (None, "unix") and cell.isdecimal():
        for name, per_millisecond in (("ms", 1), ("us", 1e3), ("ns", 1e6)):
            if _is_unix(float(cell) / per_millisecond):
                return f"Unix {name}"
    return {None: "s", "unix": "Unix s", "excel": "days since 1900", WINCC_DAYS: "WinCC's unit"}.get(
        unit, unit or ""
    )


def _is_unix(milliseconds: float) -> bool:
    return _UNIX_MILLISECONDS[0] <= milliseconds < _UNIX_MILLISECONDS[1]


def mismatch(notation: Timeline, *, dated: bool, zoned: bool) -> str | None:
    if dated != notation.dated:
        return "mixes dates with seconds; write every time the same way, or add --time-unit unix or excel"
    if zoned != (notation.zone is not None):
        return "mixes times with and without a zone; name the zone of the latter with --timezone"
    return None


def _in_zone(local: datetime, zone: tzinfo, track: Track) -> int:
    """A time in the hour that comes twice is the one that carries on from the rows before."""
    wall = (local - _EPOCH) // _TICK
    first, second = (wall - _offset(zone, local.replace(fold=fold)) for fold in (0, 1))
    if first > second:
        raise ValueError(f"{local} never came in {zone}, as the clocks went forward; check --timezone")
    if first == second or track.latest is None:
        return first
    expected = track.latest + track.step
    return min(first, second, key=lambda moment: abs(moment - expected))


def _refuse_clock_change(local: datetime, step: int, usual: int) -> None:
    """Raises if a step that is an hour off its usual length is just what some zone's clocks did then."""
    if abs(abs(step - usual) - _HOUR) > min(max(2 * abs(usual), 300 * SECOND), _HOUR // 2):
        return
    early, late = (local - step * _TICK, local) if usual > 0 else (local, local - step * _TICK)
    for name in _CHANGING_ZONES:
        zone = ZoneInfo(name)
        change = _offset(zone, late.replace(fold=1)) - _offset(zone, early)
        if change and 0 < (late - early) // _TICK - change < abs(usual) + _HOUR // 2:
            raise ValueError(
                f"the time goes from {early} to {late}, as at a clock change; name the zone, as in "
                f"--timezone {name}, or add --timezone UTC if the clock did not change"
            )


def _offset(zone: tzinfo, local: datetime) -> int:
    return (zone.utcoffset(local) or timedelta()) // _TICK
