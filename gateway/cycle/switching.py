"""Which regime of the noise is in force, and what it makes of the readings."""

from collections.abc import Callable
from dataclasses import replace

from estimators.interface import Estimate, Sample, Saved
from gateway.cycle.history import History
from gateway.cycle.readings import LateReading, Snapshot
from gateway.site.site import Site


class Switching:
    def __init__(self, site: Site) -> None:
        self._noise, self._period = site.noise, site.config.period
        self.regime = 0
        self.widen: list[Callable[[Sample, Estimate], Sample]] = []
        """Allows for the tails of the noise, if it has any that are heavy."""
        if site.noise and any(regime.heavy_tailed for regime in site.noise.regimes):
            from estimators.diagnosis.tails import Tails

            self.widen.append(Tails(site.system, site.noise).widened)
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
            regime = noise.of(then[0]) if then else present
            return late._replace(value=late.value - regime.reading_means[late.sensor])

        readings = snapshot.readings - present.reading_means
        return replace(snapshot, readings=readings, late=tuple(map(centred, snapshot.late)))
