"""Times the engine as the daemon runs it, with its worker processes, in the regimes that cost the most."""

import asyncio
import contextlib
import gc
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from structlog.testing import capture_logs

from gateway.engine.readings import LateReading, Snapshot, snapshots
from gateway.engine.result import NO_ESTIMATOR
from gateway.engine.soft_sensor import SoftSensor
from gateway.errors import BadInput
from gateway.service.worker.pool import WorkerPool
from gateway.site.site import Site
from gateway.tools.simulator.plant import Plant
from gateway.tools.simulator.scenario import Scenario

REGIMES = _QUIET, _LATE, _FAULT, _BOUNDS = "Quiet plant", "Late readings", "Sensor faults", "Active bounds"

_SAMPLES = 40  # of each regime
_SECONDS, _FEWEST = 2.0, 3  # a slow site gets fewer
_FILLING_SECONDS = 10.0
_LONGEST_CYCLE_SECONDS = 30.0
_START_SECONDS = 300.0
_FAULT_SIGMAS = 8.0
_LATE_EVERY = 8  # samples; by then the allowance for taking samples again is full


@dataclass
class Times:
    """In seconds."""

    each: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return len(self.each)

    @property
    def median(self) -> float:
        return float(np.median(self.each))

    @property
    def longest(self) -> float:
        return max(self.each)


def time_regimes(site: Site) -> tuple[dict[str, Times], bool]:
    """The regimes in which there was an estimate, and whether the workers are compiled."""
    # Whoever runs this may not be the daemon's user, and so must not create its store.
    store = site.config.store.model_copy(update={"path": None})
    with capture_logs():  # the workers' log lines are the daemon's business
        return asyncio.run(_timed(replace(site, config=site.config.model_copy(update={"store": store}))))


async def _timed(site: Site) -> tuple[dict[str, Times], bool]:
    patience = max(site.config.deadline, _LONGEST_CYCLE_SECONDS)
    workers, clock = WorkerPool(site, patience, patience), asyncio.get_running_loop().time
    engine, found = SoftSensor(site, workers), dict[str, Times]()
    plant = (snapshot for _, snapshot in snapshots(site, Plant(site, Scenario(format=1)).rows()))
    supervising = asyncio.create_task(workers.supervise())
    try:
        if not await workers.starts_within(_START_SECONDS):
            raise BadInput("a worker process does not start")
        gc.freeze()  # as the daemon does
        for name, count, change in _regimes(site, engine):
            times = found.setdefault(name, Times())
            give_up = clock() + (_FILLING_SECONDS if name == _QUIET else _SECONDS)
            for step, snapshot in enumerate(itertools.islice(plant, count)):
                changed = change(step, snapshot)
                workers.begin(started := clock())
                result = await engine.sample(changed)
                if result.estimator != NO_ESTIMATOR or result.warning:
                    times.each.append(clock() - started)
                    times.failures += [result.warning or ""] * (not workers.delivery.solved)
                if clock() > give_up and step >= _FEWEST:
                    break
    finally:
        gc.unfreeze()
        supervising.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await supervising
    return {name: times for name, times in found.items() if times.each}, workers.compiled


def _regimes(
    site: Site, engine: SoftSensor
) -> Iterator[tuple[str, int, Callable[[int, Snapshot], Snapshot]]]:
    """Each with its number of samples, and what it makes of the quiet plant's snapshots."""
    system, withheld = site.system, list[float]()

    def quiet(step: int, snapshot: Snapshot) -> Snapshot:
        return snapshot

    def late(step: int, snapshot: Snapshot) -> Snapshot:
        """The first sensor's readings come as late as they may, on top of the site's own delays."""
        withheld.append(snapshot.readings[0])
        readings, lag = np.r_[np.nan, snapshot.readings[1:]], min(site.reach, step)
        due = lag and step % _LATE_EVERY == 0 and np.isfinite(withheld[-1 - lag])
        more = [LateReading(0, lag, withheld[-1 - lag], 0.0)] if due else []
        return replace(snapshot, readings=readings, late=(*snapshot.late, *more))

    def faulty(step: int, snapshot: Snapshot) -> Snapshot:
        """One sensor after another is offset."""
        offsets = (
            _FAULT_SIGMAS * system.sigmas * (np.arange(len(system.sigmas)) == step // 10 % len(system.sigmas))
        )
        shifted = tuple(one._replace(value=one.value + offsets[one.sensor]) for one in snapshot.late)
        return replace(snapshot, readings=snapshot.readings + offsets, late=shifted)

    def bounded(step: int, snapshot: Snapshot) -> Snapshot:
        """The estimate is put on its nearest bounds, and the readings pull it beyond them."""
        state = (engine.estimate or system.usual_estimate).mean
        nearest = np.where(state - system.lower <= system.upper - state, system.lower, system.upper)
        cornered = np.where(np.isfinite(nearest), nearest, state)
        if not step:
            engine.start_from(replace(system.usual_estimate, mean=cornered))
        there, usual = (
            system.expected(x, snapshot.inputs).full().ravel() for x in (cornered, system.usual_state)
        )
        return replace(snapshot, readings=there + 2 * system.sigmas * np.sign(there - usual), late=())

    yield _QUIET, getattr(site.config.estimator, "horizon", 0) + site.reach + _SAMPLES, quiet
    yield _LATE, min(site.reach, 2 * _SAMPLES) + 2 * _LATE_EVERY, late
    yield _FAULT, _SAMPLES, faulty
    if np.isfinite([system.lower, system.upper]).any():
        yield _BOUNDS, _SAMPLES, bounded
