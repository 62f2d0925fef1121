"""Which regime of the noise is in force, and what it makes of the readings."""

from dataclasses import replace

from estimators.interface import Saved
from gateway.engine.history import History
from gateway.engine.readings import LateReading, Snapshot
from gateway.site.site import Site


class Switching:
    def __init__(self, site: Site) -> None:
        self._noise, self._period = site.noise, site.config.period
        self.regime = 0
        self._origin: int | None = None
        """The period in which the schedules began."""

    def save(self) -> Saved:
        return {"origin": self._origin}

    def restore(self, saved: Saved) -> None:
        self._origin = saved["origin"]

    def note_estimate(self, period: int) -> None:
        if self._origin is None:
            self._origin = period

    def centred(self, snapshot: Snapshot, period: int, history: History | None) -> Snapshot:
        """A late reading has the noise of the sample that it belongs to."""
        if (noise := self._noise) is None:
            return snapshot
        if snapshot.reset:
            self._origin = None
        time = 0.0 if self._origin is None else (period - self._origin) * self._period
        self.regime = noise.in_force(time, snapshot.inputs)
        present = noise.regimes[self.regime]

        def centred(late: LateReading) -> LateReading:
            then = history.recall(late.lag) if history else None
            regime = noise.of(then) if then else present
            return late._replace(value=late.value - regime.reading_means[late.sensor])

        readings = snapshot.readings - present.reading_means
        return replace(snapshot, readings=readings, late=tuple(map(centred, snapshot.late)))
