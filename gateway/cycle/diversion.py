"""The advice to divert. It is on unless the product is known to be within its specification."""

from estimators.diagnosis.bank import Belief
from estimators.diagnosis.forecast import UNKNOWN, Forecast, Forecaster
from estimators.interface import Array, Estimate
from gateway.cycle.result import Output
from gateway.site.site import Site

_LOOKAHEAD_PERIODS, _HOLD_PERIODS = 5, 5
# Without its own sensor an upset shows later, so less suspicion must do.
_SHARE_OF_RISK = {"good": 1.0, "uncertain": 0.1, "bad": 0.0}


class Diversion:
    def __init__(self, site: Site) -> None:
        table, self._names = site.config.divert, list(site.specifications)
        steps = _LOOKAHEAD_PERIODS if table.lookahead is None else site.periods(table.lookahead)
        self._forecaster = Forecaster(site.system, site.specifications, steps, site.compiler)
        self._risk, self._hold = table.risk, _HOLD_PERIODS if table.hold is None else site.periods(table.hold)
        self._safe_for = 0

    def forecasts(self, estimate: Estimate, inputs: Array, belief: Belief | None) -> dict[str, Forecast]:
        return dict(zip(self._names, self._forecaster.forecast(estimate, inputs, belief), strict=True))

    def unknown(self) -> dict[str, Forecast]:
        return dict.fromkeys(self._names, UNKNOWN)

    def advise(self, forecasts: dict[str, Forecast], outputs: dict[str, Output], *, doubtful: bool) -> bool:
        """Call it once a sample."""
        safe = not doubtful and all(
            forecast.risk < self._risk * _SHARE_OF_RISK[outputs[name].status.quality]
            for name, forecast in forecasts.items()
        )
        self._safe_for = self._safe_for + 1 if safe else 0
        return self._safe_for <= self._hold
