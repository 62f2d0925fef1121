"""Places a source's timestamps on our monotonic clock, whatever the source's own clock says."""

import math
from collections import deque


class SourceClock:
    """The quickest recent delivery, of any tag, is taken as instant; any other was late by the difference.

    Only the last `memory` seconds count, so that a step of the source's clock is soon forgotten.
    """

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._lags: deque[tuple[float, float]] = deque()
        """Arrivals and their lags; each is the least of all that came after it."""
        self._server_lag = math.nan

    def note_server_time(self, server_time: float, now: float) -> None:
        self._server_lag = now - server_time

    def by_the_server(self, stamped: float, arrived: float) -> float:
        """For a tag that is always late, and so cannot show where the clock stands."""
        return min(arrived, stamped + self._server_lag)

    def measured(self, stamped: float, arrived: float) -> float:
        lag = arrived - stamped
        while self._lags and self._lags[-1][1] >= lag:
            self._lags.pop()
        self._lags.append((arrived, lag))
        while self._lags[0][0] < arrived - self._memory:
            self._lags.popleft()
        return stamped + self._lags[0][1]
