"""Places a source's timestamps on our monotonic clock, whatever the source's own clock says."""

import math

_DRIFT = 1e-3  # seconds per second by which the source's clock may fall behind ours


class SourceClock:
    """The quickest delivery so far is taken as instant; any other was delayed by the difference."""

    def __init__(self, longest_delay: float) -> None:
        self._longest_delay = longest_delay
        self._offset = math.inf
        self._last_arrival = 0.0

    def measured(self, stamped: float, arrived: float) -> float:
        self._offset += _DRIFT * max(0.0, arrived - self._last_arrival)
        self._last_arrival = arrived
        lag = arrived - stamped
        # A delay beyond belief is a value that has stood for long, or a step of the source's clock.
        if not 0 <= lag - self._offset <= self._longest_delay:
            self._offset = lag
        return stamped + self._offset
