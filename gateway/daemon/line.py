"""One configuration in operation: its cycle, its readings and its solver."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from estimators.interface import Estimate, Saved
from gateway.cycle.cycle import Cycle
from gateway.cycle.readings import Readings, Snapshot
from gateway.cycle.result import Result
from gateway.pacing import Turnstile
from gateway.site import fingerprints
from gateway.site.site import Site
from gateway.store.records import describe
from gateway.worker.supervisor import SolverWorker

_PUBLISHING_SHARE = 0.25  # of the deadline is kept back from the solver
_LONGEST_PUBLISHING_SECONDS = 0.1
_HUNG_AFTER_PERIODS = 3
_HUNG_AFTER_SECONDS = 2.0
_CLIENTS_WAIT_SECONDS = 0.05  # a solver that may take longer does not keep them out meanwhile


class Outcome(NamedTuple):
    result: Result
    answered: bool
    fell_back: bool
    primary: Saved | None
    """What the primary holds, if that was asked for."""


class Line:
    """Making one takes a while, and may be done on another thread."""

    def __init__(self, site: Site, speed: float) -> None:
        self.site, self.configuration = site, describe(site)
        self.period, self.deadline = site.config.period / speed, site.config.deadline / speed
        self._solver_time = self.deadline - min(
            _PUBLISHING_SHARE * self.deadline, _LONGEST_PUBLISHING_SECONDS
        )
        self.readings, self.cycle = Readings(site, subscribed=True), Cycle(site)
        self._layouts = fingerprints.estimate_layout(site), fingerprints.lab_layout(site)
        hung_after = max(_HUNG_AFTER_SECONDS, min(_HUNG_AFTER_PERIODS * self.period, 10 * self.deadline))
        self.worker = SolverWorker(site.primary(), hung_after)
        self._supervising: asyncio.Task[None] | None = None

    def start(self, tasks: asyncio.TaskGroup) -> None:
        self._supervising = tasks.create_task(self.worker.supervise())

    def stop(self) -> None:
        if self._supervising:
            self._supervising.cancel()

    async def sample(self, snapshot: Snapshot, tick: float, turnstile: Turnstile, *, save: bool) -> Outcome:
        if (request := self.cycle.begin(snapshot)) is None:
            return Outcome(self.cycle.finish(None), False, False, None)
        pending = self.worker.submit(replace(request, save=save))
        self.cycle.run_fallback()
        if self._solver_time > _CLIENTS_WAIT_SECONDS:
            turnstile.reserve(tick + self._solver_time, self._solver_time)
        reply = await self.worker.collect(pending, tick + self._solver_time)
        answered = isinstance(reply.outcome, Estimate)
        return Outcome(self.cycle.finish(reply), answered, not answered, reply.saved)

    def take_over(self, previous: "Line", latest: Mapping[str, float], time: float) -> bool:
        """Just after the previous line's sample at this time. Returns whether the estimate goes on."""
        self.readings.pass_over(previous.readings.lab_tags)
        for name, tag in self.site.tags.items():
            if (old := previous.site.tags.get(name)) and (old.node, old.source) == (tag.node, tag.source):
                self.readings.update(name, latest.get(name, math.nan), time)
        self.readings.snapshot(time)  # those values have had their sample
        self.readings.adopt(previous.readings)

        saved = previous.cycle.save(past=False)
        estimate, labs = (new == old for new, old in zip(self._layouts, previous._layouts, strict=True))
        saved["labs"] = saved["labs"] if labs else {}
        (self.cycle.restore if estimate else self.cycle.succeed)(saved)
        return estimate
