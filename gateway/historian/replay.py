"""Runs the daemon's cycle over recorded rows, as fast as it goes and with no deadline."""

from collections.abc import Iterable, Iterator

from gateway.cycle.cycle import Cycle
from gateway.cycle.readings import Readings, Snapshot
from gateway.cycle.result import Result
from gateway.cycle.stepping import answer
from gateway.historian.recording import Row
from gateway.site.site import Site

_JITTER = 0.02  # of a period; a row that is stamped this little late still belongs to its tick


def replay(site: Site, rows: Iterable[Row]) -> Iterator[tuple[float, Result]]:
    """Each period's time since the first row, and its result."""
    cycle, primary = Cycle(site, site.compiler), site.primary()()
    for time, snapshot in snapshots(site, rows):
        request = cycle.begin(snapshot)
        yield time, cycle.finish(None if request is None else answer(primary, request))


def snapshots(site: Site, rows: Iterable[Row]) -> Iterator[tuple[float, Snapshot]]:
    """An input holds from its row to the next. A reading serves the first tick after it, and no other."""
    readings, period = Readings(site, subscribed=False), site.config.period
    names, tick, latest = set(site.tags), 0, None
    for row in rows:
        while row.time > (tick + _JITTER) * period:
            yield tick * period, readings.snapshot(tick * period)
            tick += 1
        latest = row.time
        for name in names & row.values.keys():  # a simulated row also holds the truth
            readings.update(name, row.values[name], min(row.times.get(name, row.time), tick * period))
    if latest is not None and latest >= (tick - _JITTER) * period:
        yield tick * period, readings.snapshot(tick * period)
