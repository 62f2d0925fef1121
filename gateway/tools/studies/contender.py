"""One estimator in a comparison. The engine runs it, but without the bank and without restarts, either of
which would rescue or punish one of the contenders.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from estimators.interface import Array, Estimate, Failure, Sample
from estimators.models.system import System
from gateway.engine.readings import Snapshot
from gateway.engine.soft_sensor import SoftSensor
from gateway.engine.tasks import Reply, Request
from gateway.engine.workers import InProcess
from gateway.site.documents import report
from gateway.site.estimator_kinds import changed
from gateway.site.estimator_kinds.common import Plant
from gateway.site.schema import FaultsTable
from gateway.site.site import Site

if TYPE_CHECKING:
    from estimators.noise.regimes import Noise


class Contender(InProcess):
    def __init__(
        self, site: Site, keys: Mapping[str, Any], system: System, noise: "Noise | None", prior: Estimate
    ) -> None:
        """`keys` are of `[estimator]`. The `system` and its `noise` are what the estimator is told."""
        table = changed(site.config.estimator, **keys)
        if problems := list(table.unsuitable(Plant(system, noise))):
            raise report(site.path, problems)
        config = site.config.model_copy(
            update={"estimator": table, "faults": FaultsTable(enabled=False), "outputs": {}}
        )
        site = replace(site, config=config, system=system, noise=noise)
        super().__init__(site)
        self._engine, self._prior = SoftSensor(site, self, prior=prior), prior
        self._fresh, self.seconds, self.failures = self._engine.save(past=True), 0.0, list[str]()
        """The processor time of the estimator's own steps, and why any of them failed."""
        self.sample: Sample | None = None
        """The latest, as the estimator got it."""

    def restart(self) -> None:
        self._engine.restore(self._fresh)
        self.seconds, self.failures = 0.0, []

    def step(self, inputs: Array, readings: Array, mean_inputs: Array) -> Estimate:
        self._engine.take(Snapshot.of(inputs, readings, mean_inputs))
        return self._engine.estimate or self._prior

    async def solve(self, request: Request, meanwhile: Callable[[], object]) -> Reply:
        solver, self.sample, started = self.solver, request.samples[-1], time.process_time()
        reply = solver.solve(request)
        self.seconds += time.process_time() - started
        if isinstance(reply.outcome, Failure):
            self.failures.append(reply.outcome.reason)
        return reply
