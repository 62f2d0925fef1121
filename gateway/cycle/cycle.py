"""One period's work: `begin` with a snapshot, have the primary answer the request, then `finish`.

The caller decides where the primary runs and how long to wait for it. The fallback runs here on every
sample, always from the last published estimate. Whenever that estimate is not the primary's own, the
request carries it as an anchor, so the primary holds nothing that cannot be given to it again.
"""

import math
from dataclasses import replace

import numpy as np

from estimators.diagnosis.gross_errors import FlagSettings, GrossErrorMonitor
from estimators.diagnosis.witnesses import Witnesses
from estimators.interface import Estimate, Failure, Mask, Sample
from gateway.cycle.conditioning import Conditioner
from gateway.cycle.quality import Status
from gateway.cycle.readings import Snapshot
from gateway.cycle.readout import Reader
from gateway.cycle.result import NO_ESTIMATOR, Output, Result, SensorHealth
from gateway.cycle.stepping import Reply, Request, answer
from gateway.site.site import Site

_WARM_UP_SAMPLES = 2  # the third reading is the first that can outvote another
_MOST_FALSE_STARTS = 3
_FEWEST_TO_OUTVOTE = 3  # two sensors may well drift together
_FITTED_WITHIN = 5.0  # sigmas of the sensor
_FAILURES_BEFORE_RESTART = 3
_MOST_BRIDGED = 200  # skipped periods; predicting through more would itself delay the cycle
_COARSE = (
    "the model moves too fast for its integration step; raise model.substeps, or use the radau integrator"
)


class Cycle:
    def __init__(self, site: Site) -> None:
        self._site, self._system = site, site.system
        self._names = [output.name for output in site.outputs]
        self._fallback = site.fallback()
        self._conditioner = Conditioner(site.system)
        self._reader = Reader(site.system, self._names)
        self._witnesses = Witnesses(site.system, self._names)
        self._monitors = self._new_monitors()
        self._patience = math.ceil(site.bad_after / site.config.period - 1e-9)

        self._estimate: Estimate | None = None
        self._primary_in_step = False
        self._request: Request | None = None
        self._fallback_reply: Reply | None = None
        self._outputs: dict[str, Output] = {}
        self._heartbeat = self._overruns = 0
        self._samples_since_start = self._false_starts = self._samples_outvoted = 0
        self._samples_lost = self._samples_blind = self._samples_held = 0

    def begin(self, snapshot: Snapshot) -> Request | None:
        """The primary's task for this period, or None while there is nothing to estimate from."""
        lost = snapshot.source_lost or not snapshot.inputs_known
        blind = not snapshot.inputs_known or (lost and np.isnan(snapshot.readings).all())
        self._samples_lost = self._samples_lost + 1 if lost else 0
        self._samples_blind = self._samples_blind + 1 if blind else 0
        if self._samples_blind > self._patience:
            self._estimate, self._false_starts = None, 0

        self._request = self._fallback_reply = None
        first = self._estimate is None
        if first and not blind:
            self._estimate = self._system.prior(snapshot.inputs, snapshot.readings)
            self._primary_in_step, self._samples_since_start = False, 0
            self._monitors = self._new_monitors()
        if self._estimate is not None:
            sample = self._conditioner.sample(snapshot, self._estimate.mean, first=first)
            self._request = Request(sample, None if self._primary_in_step else self._estimate)
        return self._request

    def run_fallback(self) -> None:
        """Call it while the primary works, so that `finish` has next to nothing left to do."""
        if self._request is not None and self._fallback_reply is None:
            self._fallback_reply = answer(self._fallback, replace(self._request, anchor=self._estimate))

    def finish(self, primary: Reply | None) -> Result:
        """`primary` is the answer to the request, or a failure if none came in time."""
        self.run_fallback()
        self._heartbeat += 1
        if self._request is None or self._fallback_reply is None or primary is None:
            return self._unestimated(None)

        config, reply, warning = self._site.config, primary, None
        kind: str = config.estimator.kind
        self._primary_in_step = isinstance(primary.outcome, Estimate)
        if isinstance(primary.outcome, Failure):
            self._overruns += 1
            kind, reply, warning = config.fallback.kind, self._fallback_reply, primary.outcome.reason
        if isinstance(reply.outcome, Failure):
            self._samples_held += 1
            self._conditioner.note_unestimated()
            if self._samples_held >= _FAILURES_BEFORE_RESTART or not self._samples_since_start:
                self._estimate = None
            return self._unestimated(reply.outcome.reason)
        self._estimate, self._samples_held = reply.outcome, 0
        sensors, remark = self._assess(reply.outcome, self._request.sample)
        warning = warning or remark
        return Result(
            self._heartbeat, self._outputs, sensors, kind, reply.milliseconds, self._overruns, warning
        )

    def skip(self, periods: int, held: Snapshot) -> None:
        """Account for periods that passed without a cycle, as when the whole process was suspended."""
        blank = replace(held, inputs_known=False, readings=np.full_like(held.readings, np.nan))
        bridged = periods if periods <= _MOST_BRIDGED else 0
        for _ in range(bridged):
            self.begin(blank)
            self.finish(Reply(Failure("skipped")))
        if not bridged:
            self._estimate = None
            self._heartbeat += periods
            self._overruns += periods

    def _assess(self, estimate: Estimate, sample: Sample) -> tuple[dict[str, SensorHealth], str | None]:
        """Update the flags and the outputs. Also returns a warning, if one is due."""
        readout = self._reader.read(estimate, sample)
        monitors = self._monitors.values()
        for monitor, residual, sigma in zip(
            monitors, readout.residuals.tolist(), readout.residual_sigmas.tolist(), strict=True
        ):
            monitor.update(residual, sigma)
        judged = np.isfinite(readout.residuals)
        flagged = np.array([monitor.flagged for monitor in monitors])

        self._samples_since_start += 1
        warming_up = self._samples_since_start <= _WARM_UP_SAMPLES
        restart = self._restart_reason(flagged, warming_up=warming_up)
        if restart:
            self._estimate = None

        # While the state is vague, a reading can be left unfitted without being surprising enough to flag.
        fitted = np.abs(readout.residuals) <= _FITTED_WITHIN * sample.sigmas
        backed = self._witnesses.backed(fitted & ~flagged)
        doubtful = warming_up or readout.coarse or self._samples_outvoted > 0
        self._outputs = {
            name: self._output(value, sigma, Status.GOOD if sound and not doubtful else Status.UNBACKED)
            for name, value, sigma, sound in zip(
                self._names, readout.outputs.tolist(), readout.output_sigmas.tolist(), backed, strict=True
            )
        }
        sensors = {
            name: SensorHealth(monitor.flagged, monitor.bias, Status.GOOD if fresh else Status.HELD)
            for (name, monitor), fresh in zip(self._monitors.items(), judged, strict=True)
        }
        return sensors, restart or (_COARSE if readout.coarse else None)

    def _restart_reason(self, flagged: Mask, *, warming_up: bool) -> str | None:
        """A wrong estimate would lock healthy sensors out for good, so it must give way to them."""
        if warming_up and flagged.any() and self._false_starts < _MOST_FALSE_STARTS:
            self._false_starts += 1
            return "the first readings disagreed, so the estimate started again"
        outvoted = flagged.sum() >= max(_FEWEST_TO_OUTVOTE, len(flagged) // 2 + 1)
        self._samples_outvoted = self._samples_outvoted + 1 if outvoted else 0
        if self._samples_outvoted > self._patience:
            return "most sensors disagreed with the estimate, so it started again; check the model"
        return None

    def _output(self, value: float, sigma: float, status: Status) -> Output:
        if self._samples_lost > self._patience:
            return _valueless(Status.LOST_TOO_LONG)
        if not math.isfinite(value + sigma):
            return _valueless(Status.UNDEFINED)
        return Output(
            value, sigma, Status.LOST if self._samples_lost and status is not Status.HELD else status
        )

    def _unestimated(self, warning: str | None) -> Result:
        """The result of a period in which no estimator ran or none succeeded."""
        if self._request is None and self._outputs:
            self._samples_held += 1
        if not self._outputs:
            outputs = dict.fromkeys(self._names, _valueless(Status.WAITING))
        elif self._samples_held > self._patience and self._samples_lost <= self._patience:
            outputs = dict.fromkeys(self._names, _valueless(Status.HELD_TOO_LONG))
        else:
            outputs = {name: self._output(o.value, o.sigma, Status.HELD) for name, o in self._outputs.items()}
        status = Status.HELD if self._outputs else Status.WAITING
        sensors = {name: SensorHealth(m.flagged, m.bias, status) for name, m in self._monitors.items()}
        return Result(self._heartbeat, outputs, sensors, NO_ESTIMATOR, 0.0, self._overruns, warning)

    def _new_monitors(self) -> dict[str, GrossErrorMonitor]:
        settings = FlagSettings(**self._site.config.flags.model_dump())
        return {sensor.name: GrossErrorMonitor(settings) for sensor in self._system.sensors}


def _valueless(status: Status) -> Output:
    return Output(math.nan, math.nan, status)
