"""From an estimate to what is published: the outputs with their quality, flags and the advice to divert."""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.diagnosis.belief import Belief
from estimators.diagnosis.forecast import Forecast
from estimators.diagnosis.readout import Dissent, Reader
from estimators.diagnosis.sensor_coverage import SensorCoverage
from estimators.interface import Array, Estimate, Mask, Sample, Saved
from gateway.engine.counts import GRACE_PERIODS, Counts
from gateway.engine.diversion import Diversion
from gateway.engine.quality import Applying, Situation, Status, graded
from gateway.engine.readings import Snapshot
from gateway.engine.result import NO_ESTIMATOR, Output, Result, SensorHealth
from gateway.engine.sensor_validation import SensorValidation
from gateway.site.site import Site

_WARM_UP_SAMPLES = 2  # the third reading is the first that can outvote another
_NOT_FINITE = "the model is not finite under any hypothesis of a fault; check the bounds of what may `jump`"
_SILENT = "the diagnosis worker does not deliver in time; lengthen `deadline`, and try `softsensor check`"
_COARSE = (
    "the model moves too fast for its integration step; raise model.substeps, or use the radau integrator"
)


class Evidence(NamedTuple):
    """What an estimated period has brought."""

    snapshot: Snapshot
    sample: Sample
    estimate: Estimate
    belief: Belief | None
    forecasts: list[Forecast] | None
    unconfirmed: Mask
    """The sensors whose word cannot be taken yet."""
    excited: bool
    lab_corrections: Array


class Assessment:
    def __init__(self, site: Site) -> None:
        self._site, self._names = site, [output.name for output in site.outputs]
        self.reader, self._coverage = (
            Reader(site.system, self._names),
            SensorCoverage(site.system, self._names),
        )
        self.validation = SensorValidation(site)
        self.diversion = Diversion(site)
        self._diverts, self._patience = bool(site.specifications), site.periods(site.bad_after)
        self._dissent: Dissent | None = None
        self._outputs: dict[str, Output] = {}
        self._sensors = dict.fromkeys(site.config.sensors, SensorHealth(False, 0.0, Status.WAITING))

    def save(self) -> Saved:
        return {
            "validation": self.validation.save(),
            "diversion": self.diversion.save(),
            "dissent": self._dissent,
            "outputs": {name: [o.value, o.sigma] for name, o in self._outputs.items()},
            "sensors": {name: [s.gross_error, s.bias] for name, s in self._sensors.items()},
        }

    def restore(self, saved: Saved) -> None:
        """The outputs may be others by now."""
        self.validation.restore(saved["validation"])
        self.diversion.restore(saved["diversion"])
        same = list(saved["outputs"]) == self._names
        self._dissent = Dissent(*saved["dissent"]) if saved["dissent"] and same else None
        held = {name: saved["outputs"].get(name, (math.nan, math.nan)) for name in self._names}
        self._outputs = (
            {n: Output.of(v, s, Situation.HELD) for n, (v, s) in held.items()} if saved["outputs"] else {}
        )
        self._sensors = {
            n: SensorHealth(flag, bias, Status.HELD) for n, (flag, bias) in saved["sensors"].items()
        }

    def start(self) -> None:
        self.validation, self._dissent = SensorValidation(self._site), None

    def estimated(self, evidence: Evidence, counts: Counts) -> tuple[Result, str | None]:
        """The result, still without its estimator, and any reason to start the estimate afresh."""
        validation, silent = self.validation, counts.unreviewed > 0
        readout = self.reader.read(
            evidence.estimate, evidence.sample, self._dissent if silent else evidence.belief
        )
        self._dissent = readout.dissent
        validation.weigh(readout, evidence.sample)
        counts.since_start += 1
        warming_up = counts.since_start <= _WARM_UP_SAMPLES
        false_start = warming_up and bool(validation.unexplained.any())
        restart = counts.restart_reason(validation.flagged, self._patience, false_start=false_start)

        unguarded = self._site.has_bank and (readout.dissent is None or counts.unreviewed > GRACE_PERIODS)
        throughout = {
            Situation.LOST_TOO_LONG: counts.lost > self._patience,
            Situation.WARMING_UP: warming_up,
            Situation.COARSE: readout.coarse,
            Situation.UNGUARDED: unguarded,
            Situation.OUTVOTED: counts.outvoted > 0,
            Situation.BLURRED: counts.wary > 0,
        }
        trusted, count = validation.trusted(evidence.snapshot) & ~evidence.unconfirmed, len(self._names)
        applying: Applying = {
            **throughout,
            Situation.UNDEFINED: ~np.isfinite(readout.outputs + readout.output_sigmas),
            Situation.LOST: counts.lost > 0,
            Situation.DISPUTED: readout.dissent is not None and readout.dissent.disputed[:count],
            Situation.UNEXCITED: False if evidence.excited else self._coverage.parametric,
            Situation.UNCOVERED: ~np.array(self._coverage.backed(trusted)),
        }
        counts.wary = max(counts.wary - 1, 0)
        values = map(
            Output.of, readout.outputs.tolist(), readout.output_sigmas.tolist(), graded(applying, count)
        )
        self._outputs = dict(zip(self._names, values, strict=True))
        self._sensors = validation.health(evidence.snapshot, evidence.lab_corrections)

        warnings = ((readout.coarse, _COARSE), (silent, _SILENT), (unguarded, _NOT_FINITE))
        warning = restart or next((text for applies, text in warnings if applies), None)
        result = self._result(counts, self._outputs, self._sensors, warning)
        if self._diverts:
            fresh = itertools.compress(self._names, self._coverage.backed(trusted & validation.prompt))
            watched = [name for name in fresh if self._outputs[name].status is Status.GOOD]
            forecasts = self.diversion.forecasts(evidence.forecasts, self._outputs)
            result = self._advised(result, forecasts, watched, doubtful=any(throughout.values()))
        return result, restart

    def unestimated(self, counts: Counts, warning: str | None) -> Result:
        """The result of a period in which no estimator ran or none succeeded."""
        counts.held += bool(warning or self._outputs)
        last = [self._outputs.get(name) or Output.of(0.0, 0.0, Situation.WAITING) for name in self._names]
        applying: Applying = {
            Situation.WAITING: not self._outputs,
            Situation.LOST_TOO_LONG: counts.lost > self._patience,
            Situation.HELD_TOO_LONG: counts.held > self._patience,
            Situation.UNDEFINED: np.isnan([output.value for output in last]),
            Situation.HELD: True,
        }
        situations = graded(applying, len(last))
        outputs = {
            n: Output.of(o.value, o.sigma, s) for n, o, s in zip(self._names, last, situations, strict=True)
        }
        status = Status.HELD if self._outputs else Status.WAITING
        sensors = {name: replace(health, status=status) for name, health in self._sensors.items()}
        result = self._result(counts, outputs, sensors, warning)
        return self._advised(result, self.diversion.unknown(), (), doubtful=True) if self._diverts else result

    def _result(
        self,
        counts: Counts,
        outputs: dict[str, Output],
        sensors: dict[str, SensorHealth],
        warning: str | None,
    ) -> Result:
        upsets = self.validation.upsets
        return Result(
            counts.heartbeat, outputs, sensors, NO_ESTIMATOR, 0.0, counts.overruns, warning, upsets=upsets
        )

    def _advised(
        self, result: Result, forecasts: dict[str, Forecast], watched: Collection[str], *, doubtful: bool
    ) -> Result:
        divert = self.diversion.advise(forecasts, watched, doubtful=doubtful)
        return replace(result, forecasts=forecasts, divert=divert)
