"""The advice to divert. It is on unless the product is known to be within its specification."""

from collections.abc import Collection

from estimators.diagnosis.bank import Belief
from estimators.diagnosis.forecast import UNKNOWN, Forecast, Forecaster
from estimators.interface import Estimate, Sample
from estimators.native.compiler import Compiler
from gateway.site.site import Site

_LOOKAHEAD_PERIODS, _HOLD_PERIODS = 5, 5
_UNWATCHED_SHARE = 0.1  # of the risk; an upset then shows later, so less suspicion must do


class Diversion:
    def __init__(self, site: Site, compiler: Compiler | None) -> None:
        table, self._names = site.config.divert, list(site.specifications)
        steps = _LOOKAHEAD_PERIODS if table.lookahead is None else site.periods(table.lookahead)
        self._forecaster = Forecaster(site.system, site.specifications, steps, compiler)
        self._risk, self._hold = table.risk, _HOLD_PERIODS if table.hold is None else site.periods(table.hold)
        self._noise = site.noise
        self.safe_for = 0
        """How many samples in a row were safe."""

    def forecasts(self, estimate: Estimate, sample: Sample, belief: Belief | None) -> dict[str, Forecast]:
        found = self._forecaster.forecast(
            estimate, sample.inputs, belief, self._noise.of(sample) if self._noise else None
        )
        return dict(zip(self._names, found, strict=True))

    def unknown(self) -> dict[str, Forecast]:
        return dict.fromkeys(self._names, UNKNOWN)

    def advise(self, forecasts: dict[str, Forecast], watched: Collection[str], *, doubtful: bool) -> bool:
        """Call it once a sample. `watched` are the outputs that are Good, with fresh readings behind them."""
        safe = not doubtful and all(
            forecast.risk < self._risk * (1.0 if name in watched else _UNWATCHED_SHARE)
            for name, forecast in forecasts.items()
        )
        self.safe_for = self.safe_for + 1 if safe else 0
        return self.safe_for <= self._hold
