"""What one cycle produces."""

from dataclasses import dataclass

from gateway.cycle.quality import Status

NO_ESTIMATOR = "none"


@dataclass(frozen=True, slots=True)
class Output:
    value: float
    sigma: float
    """Both are NaN when the status is bad."""
    status: Status


@dataclass(frozen=True, slots=True)
class SensorHealth:
    gross_error: bool
    bias: float
    status: Status
    """GOOD if this sample's reading was judged; otherwise the flag and bias are the last known ones."""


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
