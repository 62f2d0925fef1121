"""What one cycle produces."""

from dataclasses import dataclass, field

from estimators.diagnosis.forecast import Forecast
from estimators.interface import Estimate, Failure
from gateway.cycle.quality import Status

NO_ESTIMATOR = "none"
WEIGHING_ESTIMATOR = "rmhe"


@dataclass(frozen=True, slots=True)
class Output:
    value: float
    sigma: float
    """Both are NaN when the status is bad."""
    status: Status


@dataclass(frozen=True, slots=True)
class FieldOutput:
    values: list[float]
    sigmas: list[float]
    """One for each point. All are NaN when the status is bad."""
    status: Status


@dataclass(frozen=True, slots=True)
class SensorHealth:
    gross_error: bool
    bias: float
    status: Status
    """GOOD while the sensor delivers; otherwise the flag and bias are the last known ones."""


@dataclass(frozen=True, slots=True)
class Result:
    heartbeat: int
    outputs: dict[str, Output]
    sensors: dict[str, SensorHealth]
    estimator: str
    """The `kind` that produced this sample, or NO_ESTIMATOR."""
    solve_ms: float
    overruns: int
    """How many samples so far the primary has not delivered."""
    warning: str | None = None
    """What kept the primary from delivering this one, or what else the engineer should mend."""
    remark: str | None = None
    """Why a reading or a lab result was not used."""
    upsets: dict[str, bool] = field(default_factory=dict)
    """For each parameter that may jump."""
    forecasts: dict[str, Forecast] = field(default_factory=dict)
    """For each output with a specification."""
    divert: bool | None = None
    """None if no output has one."""
    weights: dict[str, list[float]] = field(default_factory=dict)
    """For each noise that `rmhe` adapts, the weights of its mixture, the core's first."""
    lagged: dict[str, Output] = field(default_factory=dict)
    """Each output as it was `estimator.lag` periods ago."""
    fields: dict[str, FieldOutput] = field(default_factory=dict)

    @property
    def upset_names(self) -> str:
        return " ".join(name for name, upset in self.upsets.items() if upset)


def mixture_weights(counts: dict[str, int], outcome: Estimate | Failure | None) -> dict[str, list[float]]:
    """Whatever stands in for the primary takes each noise as stated, which is the core alone."""
    if isinstance(outcome, Estimate) and outcome.weights is not None:
        return dict(zip(counts, outcome.weights.tolist(), strict=True))
    return {name: [1.0] + [0.0] * (count - 1) for name, count in counts.items()}
