"""One period's work: `begin` with a snapshot, have the primary answer the request, then `finish`.

The caller decides where the primary runs and how long to wait for it. The fallback runs here on every
sample, always from the last published estimate. Each request carries that estimate as an anchor, so the
primary holds nothing that cannot be given to it again.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from time import perf_counter

import numpy as np

from estimators.diagnosis.steps import Steps
from estimators.diagnosis.witnesses import Witnesses
from estimators.interface import Array, Estimate, Failure, Saved
from estimators.native.compiler import Compiler
from gateway.cycle.companions import Companions
from gateway.cycle.conditioning import Conditioner
from gateway.cycle.counts import Counts
from gateway.cycle.diversion import Diversion
from gateway.cycle.history import History
from gateway.cycle.judgement import Judgement
from gateway.cycle.labs import LabCorrections
from gateway.cycle.quality import Status
from gateway.cycle.readings import LateReading, Snapshot
from gateway.cycle.readout import Reader
from gateway.cycle.result import NO_ESTIMATOR, Output, Result, SensorHealth, mixture_weights
from gateway.cycle.stepping import Reply, Request, answer
from gateway.cycle.switching import Switching
from gateway.site.site import Site

_WARM_UP_SAMPLES = 2  # the third reading is the first that can outvote another
_FAILURES_BEFORE_RESTART = 3
_MOST_BRIDGED = 200  # skipped periods; predicting through more would itself delay the cycle
_STEADY_WITHIN = 0.01
_SKIPPED = Reply(Failure("skipped"))
_UNGUARDED = "the model is not finite under any hypothesis of a fault; check the bounds of what may `jump`"
_COARSE = (
    "the model moves too fast for its integration step; raise model.substeps, or use the radau integrator"
)


@dataclass(slots=True)
class _Work:
    """What `begin` leaves for `finish`."""

    snapshot: Snapshot
    history: History
    request: Request
    placed: list[LateReading]
    milliseconds: float
    fallback: Reply | None = None
    revised: list[Estimate] = field(default_factory=list)


class Cycle:
    """The daemon gives it no `compiler`, so that a slow or hung one cannot hold up the fallback."""

    def __init__(self, site: Site, compiler: Compiler | None = None) -> None:
        self._site, self._system = site, site.system
        self._names = [output.name for output in site.outputs]
        self._fallback, self._bank = site.fallback(), site.bank(compiler)
        self._conditioner = Conditioner(site.system, site.noise, site.excitation)
        self._labs, self._switching, self._steps = LabCorrections(site), Switching(site), Steps(site.system)
        self._widen = [*self._switching.widen, self._steps.widened]
        self._reader, self._witnesses = Reader(site.system, self._names), Witnesses(site.system, self._names)
        self._diversion = Diversion(site, compiler) if site.specifications else None
        self._judgement, self._companions = Judgement(site), Companions(site, self._reader)
        self._patience = site.periods(site.bad_after)

        self._history: History | None = None
        self._primary_in_step = False
        self._work: _Work | None = None
        self._remark: str | None = None
        self._outputs: dict[str, Output] = {}
        self._sensors = dict.fromkeys(site.config.sensors, SensorHealth(False, 0.0, Status.WAITING))
        self._counts = Counts()
        self._inputs = site.system.usual_inputs

    def save(self, *, past: bool) -> Saved:
        """Between two samples. With the `past`, a cycle that is restored from it goes on exactly alike."""
        return {
            "counts": asdict(self._counts),
            "labs": self._labs.save(),
            "primary_in_step": self._primary_in_step,
            "inputs": self._inputs,
            "history": self._history and self._history.save(past=past),
            "conditioner": self._conditioner.save(),
            "switching": self._switching.save(),
            "judgement": self._judgement.save(),
            "safe_for": self._diversion.safe_for if self._diversion else 0,
            "outputs": {name: [o.value, o.sigma, o.status.value] for name, o in self._outputs.items()},
            "sensors": {name: [s.gross_error, s.bias] for name, s in self._sensors.items()},
        }

    def restore(self, saved: Saved, *, primary_in_step: bool = False) -> None:
        """From a cycle with the same states and sensors."""
        self._counts, self._inputs, self._history = Counts(**saved["counts"]), saved["inputs"], None
        self._primary_in_step = primary_in_step and saved["primary_in_step"]
        self._labs.restore(saved["labs"])
        if saved["history"]:
            self._history = self._new_history(Estimate(**saved["history"]["estimate"]))
            self._history.restore(saved["history"])
        self._conditioner.restore(saved["conditioner"])
        self._switching.restore(saved["switching"])
        self._judgement.restore(saved["judgement"])
        if self._diversion:
            self._diversion.safe_for = saved["safe_for"]
        outputs = {name: Output(v, sigma, Status(s)) for name, (v, sigma, s) in saved["outputs"].items()}
        self._outputs = (
            {n: outputs.get(n, _valueless(Status.WAITING)) for n in self._names} if outputs else {}
        )
        self._sensors = {
            n: SensorHealth(flag, bias, Status.HELD) for n, (flag, bias) in saved["sensors"].items()
        }

    def succeed(self, saved: Saved) -> None:
        """From a cycle with another model: the estimate starts afresh, and the counters go on."""
        self._counts = Counts(
            **{name: saved["counts"][name] for name in ("heartbeat", "overruns", "periods")}
        )
        self._labs.restore(saved["labs"])
        self._switching.restore(saved["switching"])

    def bridge(self, periods: int, inputs: Array) -> Iterator[None]:
        """Predict through periods in which no daemon ran, one for each step of the iterator.

        `inputs` are today's. If the gap is short and they are as before, they are taken to have held.
        """
        steady = periods <= self._patience and np.allclose(inputs, self._inputs, rtol=_STEADY_WITHIN, atol=0)
        nothing, nobody = np.full(len(self._sensors), np.nan), np.zeros(len(self._sensors), dtype=bool)
        gap = Snapshot(self._inputs, self._inputs, steady, nothing, np.zeros_like(nothing), nobody, nobody)
        before, safe_for = (
            replace(self._counts, heartbeat=0, overruns=0),
            self._diversion and self._diversion.safe_for,
        )
        if not steady and self._judgement.flagged.any():
            before.wary = self._patience
        for _ in range(periods):
            self.begin(gap)
            self._conclude(_SKIPPED)
            self._counts = replace(before, periods=self._counts.periods)
            yield
        self._counts = replace(before, periods=self._counts.periods)
        if self._diversion and safe_for and steady:
            self._diversion.safe_for = safe_for

    def begin(self, snapshot: Snapshot) -> Request | None:
        """The primary's task for this period, or None while there is nothing to estimate from."""
        if snapshot.all_zero:
            snapshot = snapshot.unheard()
        lost = snapshot.source_lost or not snapshot.inputs_known
        blind = not snapshot.inputs_known or (lost and not snapshot.standing.any())
        self._counts.lost = self._counts.lost + 1 if lost else 0
        self._counts.blind = self._counts.blind + 1 if blind else 0
        if self._counts.blind > self._patience or snapshot.reset:
            self._history, self._counts.false_starts = None, 0
        if snapshot.reset:
            self._labs.forget()
        for sensor in snapshot.out_of_service:
            self._judgement.forget(sensor)

        snapshot = self._corrected(self._switching.centred(snapshot, self._counts.periods, self._history))
        self._work, first = None, self._history is None
        if first and not blind:
            self._start(snapshot)
        if (history := self._history) is None:
            return None
        self._inputs = snapshot.inputs
        placed = [late for late in snapshot.late if self._place(late, history)]
        self._switching.note_estimate(self._counts.periods)
        regime = self._switching.regime
        sample = self._conditioner.sample(snapshot, history.estimate.mean, first=first, regime=regime)
        started = perf_counter()
        request = history.request(sample, in_step=self._primary_in_step, widen=self._widen)
        self._work = _Work(snapshot, history, request, placed, (perf_counter() - started) * 1e3)
        return request

    def run_fallback(self) -> None:
        """Call it while the primary works, so that `finish` has next to nothing left to do."""
        if (work := self._work) is not None and work.fallback is None:
            work.fallback = answer(self._fallback, replace(work.request, in_step=False), work.revised)

    def finish(self, primary: Reply | None) -> Result:
        """`primary` is the answer to the request, or a failure if none came in time."""
        result = self._conclude(primary)
        outcome = primary.outcome if primary else None
        result = self._companions.added(
            result, self._history, outcome.lagged if isinstance(outcome, Estimate) else None
        )
        weights = mixture_weights(self._site.mixtures, outcome)
        return replace(result, upsets=self._judgement.upsets, remark=self._remark, weights=weights)

    def _conclude(self, primary: Reply | None) -> Result:
        self.run_fallback()
        self._counts.heartbeat += 1
        self._counts.periods += 1
        if (work := self._work) is None or work.fallback is None or primary is None:
            return self._unestimated(None)

        config, reply, warning = self._site.config, primary, None
        kind: str = config.estimator.kind
        self._primary_in_step = isinstance(primary.outcome, Estimate)
        if isinstance(primary.outcome, Failure):
            self._counts.overruns += 1
            kind, reply, warning = config.fallback.kind, work.fallback, primary.outcome.reason
        if isinstance(reply.outcome, Failure):
            self._counts.held += 1
            self._conditioner.note_unestimated()
            if self._counts.held >= _FAILURES_BEFORE_RESTART or not self._counts.since_start:
                self._history = None
            return self._unestimated(reply.outcome.reason)
        self._counts.held = 0
        work.history.settle(reply.outcome, work.revised)
        result = self._assess(
            work, kind, reply.milliseconds + work.milliseconds, seen=primary is not _SKIPPED
        )
        return replace(result, warning=warning) if warning else result

    def skip(self, periods: int, held: Snapshot) -> None:
        """Account for periods that passed without a cycle, as when the whole process was suspended."""
        bridged = periods if periods <= _MOST_BRIDGED else 0
        for number in range(bridged):
            self.begin(replace(held.unheard(), labs=held.labs if number == bridged - 1 else ()))
            self._conclude(_SKIPPED)
        if not bridged:
            self._history = None
            self._counts.heartbeat += periods
            self._counts.periods += periods
            self._counts.overruns += periods

    def _start(self, snapshot: Snapshot) -> None:
        readings = snapshot.readings.copy()
        for late in reversed(snapshot.late):  # a delayed sensor has no other
            if math.isnan(snapshot.readings[late.sensor]):
                readings[late.sensor] = late.value
        if (prior := self._system.prior(snapshot.inputs, readings)) is not None:
            self._history = self._new_history(prior)
            self._primary_in_step, self._counts.since_start = False, 0
            self._judgement = Judgement(self._site)

    def _new_history(self, prior: Estimate) -> History:
        return History(prior, self._bank, max(self._site.reach, self._site.lag))

    def _corrected(self, snapshot: Snapshot) -> Snapshot:
        """Take in any lab results, and take their corrections off the readings."""
        before = self._labs.biases
        self._remark = self._labs.observe(snapshot, self._counts.periods * self._site.config.period)
        biases = self._labs.biases
        if biases is not before and self._history is not None:
            # A trusted sensor's bias is in the estimate too, which would reject the corrected readings.
            rows = self._system.observation(self._history.estimate.mean, snapshot.inputs)[1].full().T
            self._history.doubt(rows, (biases - before) * ~self._judgement.flagged)
        if not biases.any():
            return snapshot
        late = tuple(late._replace(value=late.value - biases[late.sensor]) for late in snapshot.late)
        return replace(snapshot, readings=snapshot.readings - biases, late=late)

    def _place(self, late: LateReading, history: History) -> bool:
        if late.lag > self._site.reach:
            self._judgement.distrust(late.sensor)
            name = self._system.sensors[late.sensor].name
            self._remark = (
                f"readings of {name} come too late to be used; check its clock, or raise `late_within`"
            )
        if late.lag > self._site.reach or (then := history.recall(late.lag)) is None:
            return False
        sample, estimate = then
        change = self._conditioner.slopes(estimate.mean, sample.mean_inputs)[late.sensor] * late.age
        return history.amend(late.lag, late.sensor, late.value + change)

    def _assess(self, work: _Work, kind: str, milliseconds: float, *, seen: bool) -> Result:
        """Update the flags and the outputs. A result that is never `seen` needs no forecast."""
        history, judgement = work.history, self._judgement
        for late in sorted(work.placed, key=lambda late: -late.lag):
            sample, estimate, belief = history.reviewed(late.lag)
            judgement.weigh(self._reader.read(estimate, sample, belief), sample, late.sensor)
        sample, estimate, belief = history.reviewed(0)
        readout = self._reader.read(estimate, sample, belief)
        judgement.weigh(readout, sample)
        if self._bank is not None and belief is not None:
            judgement.watch_parameters(self._bank, belief)

        self._counts.since_start += 1
        warming_up = self._counts.since_start <= _WARM_UP_SAMPLES
        false_start = warming_up and bool(judgement.unexplained.any())
        if restart := self._counts.restart_reason(judgement.flagged, self._patience, false_start=false_start):
            self._history = None
        unguarded = self._bank is not None and belief is None
        doubtful = warming_up or readout.coarse or unguarded or self._counts.outvoted > 0
        doubtful |= self._counts.wary > 0
        self._counts.wary = max(self._counts.wary - 1, 0)
        trusted = judgement.trusted(work.snapshot) & ~self._steps.unconfirmed(sample)
        sound = np.array(self._witnesses.backed(trusted)) & ~readout.disputed
        if not self._conditioner.excited:
            sound &= ~self._witnesses.parametric
        self._outputs = {
            name: self._output(value, sigma, Status.GOOD if good and not doubtful else Status.UNBACKED)
            for name, value, sigma, good in zip(
                self._names, readout.outputs.tolist(), readout.output_sigmas.tolist(), sound, strict=True
            )
        }
        self._sensors = judgement.health(work.snapshot, self._labs.biases)
        warning = restart or (_COARSE if readout.coarse else _UNGUARDED if unguarded else None)
        result = Result(
            self._counts.heartbeat,
            self._outputs,
            self._sensors,
            kind,
            milliseconds,
            self._counts.overruns,
            warning,
        )
        if self._diversion is None or not seen:
            return result
        forecasts = self._diversion.forecasts(estimate, sample, belief)
        fresh = itertools.compress(self._names, self._witnesses.backed(trusted & judgement.prompt))
        watched = [name for name in fresh if self._outputs[name].status is Status.GOOD]
        doubtful |= self._counts.lost > self._patience
        divert = self._diversion.advise(forecasts, watched, doubtful=doubtful)
        return replace(result, forecasts=forecasts, divert=divert)

    def _output(self, value: float, sigma: float, status: Status) -> Output:
        if self._counts.lost > self._patience:
            return _valueless(Status.LOST_TOO_LONG)
        if not math.isfinite(value + sigma):
            return _valueless(Status.UNDEFINED)
        return Output(
            value, sigma, Status.LOST if self._counts.lost and status is not Status.HELD else status
        )

    def _unestimated(self, warning: str | None) -> Result:
        """The result of a period in which no estimator ran or none succeeded."""
        if self._work is None and self._outputs:
            self._counts.held += 1
        if not self._outputs:
            outputs = dict.fromkeys(self._names, _valueless(Status.WAITING))
        elif self._counts.held > self._patience and self._counts.lost <= self._patience:
            outputs = dict.fromkeys(self._names, _valueless(Status.HELD_TOO_LONG))
        else:
            outputs = {name: self._output(o.value, o.sigma, Status.HELD) for name, o in self._outputs.items()}
        status = Status.HELD if self._outputs else Status.WAITING
        sensors = {name: replace(health, status=status) for name, health in self._sensors.items()}
        result = Result(
            self._counts.heartbeat, outputs, sensors, NO_ESTIMATOR, 0.0, self._counts.overruns, warning
        )
        if self._diversion is None:
            return result
        forecasts = self._diversion.unknown()
        return replace(
            result, forecasts=forecasts, divert=self._diversion.advise(forecasts, (), doubtful=True)
        )


def _valueless(status: Status) -> Output:
    return Output(math.nan, math.nan, status)
