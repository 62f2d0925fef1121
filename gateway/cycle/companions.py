"""What is published beside the outputs: their values with hindsight, and the profiles along the equipment."""

import math
from dataclasses import replace

import numpy as np

from estimators.interface import Estimate
from gateway.cycle.history import History
from gateway.cycle.quality import Status, worst
from gateway.cycle.readout import Reader
from gateway.cycle.result import FieldOutput, Output, Result
from gateway.site.site import Site


class Companions:
    def __init__(self, site: Site, reader: Reader) -> None:
        self._lag, self._fields, self._reader = site.lag, site.system.model.fields, reader

    def added(self, result: Result, history: History | None, smoothed: Estimate | None) -> Result:
        if self._lag:
            result = replace(result, lagged=self._lagged(result, history, smoothed))
        if self._fields:
            result = replace(result, fields=self._profiles(result, history))
        return result

    def _lagged(
        self, result: Result, history: History | None, smoothed: Estimate | None
    ) -> dict[str, Output]:
        """Without the primary's hindsight, the estimate of that time stands in, and is Uncertain."""
        then = history.earlier(self._lag) if history else None
        if then is None or any(output.status is Status.HELD for output in result.outputs.values()):
            return {
                n: _output(math.nan, math.nan, worst(o.status, Status.WAITING))
                for n, o in result.outputs.items()
            }
        readout, best = (
            self._reader.read(smoothed or then[1], then[0], None),
            Status.GOOD if smoothed else Status.UNBACKED,
        )
        values = zip(
            result.outputs.items(), readout.outputs.tolist(), readout.output_sigmas.tolist(), strict=True
        )
        return {name: _output(value, sigma, worst(now.status, best)) for (name, now), value, sigma in values}

    def _profiles(self, result: Result, history: History | None) -> dict[str, FieldOutput]:
        """One is as doubtful as the most doubtful of the outputs."""
        status = worst(
            *(output.status for output in result.outputs.values()), Status.GOOD if history else Status.WAITING
        )
        found = {}
        for field in self._fields:
            values = sigmas = np.full(len(field.weights), np.nan)
            if history and status.quality != "bad":
                values, sigmas = field.of(history.estimate)
            found[field.variable.name] = FieldOutput(values.tolist(), sigmas.tolist(), status)
        return found


def _output(value: float, sigma: float, status: Status) -> Output:
    if status.quality != "bad" and math.isfinite(value + sigma):
        return Output(value, sigma, status)
    return Output(math.nan, math.nan, worst(status, Status.UNDEFINED))
