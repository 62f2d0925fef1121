"""The advice to divert. It is on unless the product is known to be within its specification."""

import math
from collections.abc import Collection, Mapping

from estimators.diagnosis.forecast import UNKNOWN, Forecast, risk_now
from estimators.interface import Saved
from gateway.engine.counts import GRACE_PERIODS
from gateway.engine.result import Output
from gateway.site.site import Site

_HOLD_PERIODS = 5
_UNWATCHED_SHARE = 0.1  # of the risk; an upset then shows later, so less suspicion must do


class Diversion:
    def __init__(self, site: Site) -> None:
        table, self._limits = site.config.divert, site.specifications
        self._risk, self._hold = table.risk, _HOLD_PERIODS if table.hold is None else site.periods(table.hold)
        self._last: list[Forecast] = []
        self._missed = 0
        self._safe_for = 0
        """How many samples in a row were safe."""

    def save(self) -> Saved:
        return {"safe_for": self._safe_for, "last": self._last, "missed": self._missed}

    def restore(self, saved: Saved) -> None:
        self._safe_for, self._missed = saved["safe_for"], saved["missed"]
        self._last = [Forecast(*one) for one in saved["last"]]

    def forecasts(
        self,
        found: list[Forecast] | None,
        outputs: Mapping[str, Output],
        changes: Mapping[str, tuple[float, float]],
    ) -> dict[str, Forecast]:
        """If none were `found` in time, the last ones stand briefly, with no less than the present risk.

        `changes` say what has been added to each output's value and variance since it was estimated.
        """
        if found is not None:
            named = zip(self._limits.items(), found, strict=True)
            self._last = [
                _changed(one, outputs[name], limits, *changes[name]) for (name, limits), one in named
            ]
            self._missed = 0
            return dict(zip(self._limits, self._last, strict=True))
        self._missed += 1
        if self._missed > GRACE_PERIODS or len(self._last) != len(self._limits):
            return self.unknown()
        return {
            name: last._replace(
                risk=max(last.risk, risk_now(outputs[name].value, outputs[name].sigma, limits))
            )
            for (name, limits), last in zip(self._limits.items(), self._last, strict=True)
        }

    def unknown(self) -> dict[str, Forecast]:
        self._last = []
        return dict.fromkeys(self._limits, UNKNOWN)

    def advise(self, forecasts: dict[str, Forecast], watched: Collection[str], *, doubtful: bool) -> bool:
        """Call it once a sample. `watched` are the outputs that are Good, with fresh readings behind them."""
        safe = not doubtful and all(
            forecast.risk < self._risk * (1.0 if name in watched else _UNWATCHED_SHARE)
            for name, forecast in forecasts.items()
        )
        self._safe_for = self._safe_for + 1 if safe else 0
        return self._safe_for <= self._hold


def _changed(
    forecast: Forecast, now: Output, limits: tuple[float, float], shift: float, variance: float
) -> Forecast:
    if not (abs(shift) > 0 or variance > 1e-9 * now.sigma**2) or math.isnan(forecast.risk):
        return forecast
    predicted, sigma = forecast.predicted + shift, math.sqrt(forecast.sigma**2 + max(variance, 0.0))
    risks = risk_now(predicted, sigma, limits), risk_now(now.value, now.sigma, limits)
    return Forecast(predicted, sigma, max(*risks, 0.0 if shift else forecast.risk))
