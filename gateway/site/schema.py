"""The site file, format 1. `docs/site-file.md` describes each key."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from estimators.diagnosis.gross_errors import FlagSettings
from gateway.site.data_schema import DataTable
from gateway.site.documents import Table
from gateway.site.model_schema import ModelTable
from gateway.site.service_schema import (
    CertificatesTable,
    Profiles,
    ServerTable,
    SourceTable,
    StoreTable,
    WebTable,
)
from gateway.site.values import (
    Bounds,
    Duration,
    Format,
    Name,
    NodeId,
    Number,
    Positive,
    PositiveDuration,
    Range,
    seconds,
)

_MOST_TAGS = 200

LossName = Literal["least_squares", "fair", "logistic", "lorentzian", "welsch", "huber", "hampel"]


class ScaleTable(Table):
    """For a tag in raw counts: two counts, and the values that they stand for."""

    raw: Range
    """Such as `[0, 27648]`."""
    to: Annotated[list[Number], Field(min_length=2, max_length=2)]
    """What those counts mean. The first may be the higher, for a falling signal."""


class TagTable(Table):
    node: NodeId
    source: Name | None = None
    scale: ScaleTable | None = None


class InputTable(TagTable):
    nominal: Number | None = None
    range: Bounds | None = None


class SensorTable(InputTable):
    sigma: Annotated[Positive, Field(ge=1e-100)]
    measures: Name | None = None
    may_drift: bool = False
    may_shift: bool = False
    frozen_after: PositiveDuration | None = None
    interval: PositiveDuration | None = None
    delay: Duration = 0.0


class LabTable(TagTable):
    corrects: Name
    sigma: Annotated[Positive, Field(ge=1e-100)]
    limit: Annotated[Positive, Field(ge=1e-100)]
    delay: Duration = 0.0


class OutputTable(Table):
    range: Range | None = None
    write: NodeId | None = None
    specification: Bounds | None = None


class DivertTable(Table):
    lookahead: PositiveDuration | None = None
    hold: Duration | None = None
    risk: Annotated[float, Field(ge=1e-4, le=0.5)] = 0.2
    write: NodeId | None = None


class FaultsTable(Table):
    enabled: bool = True
    accept_after: PositiveDuration = 1800.0


class WriteBackTable(Table):
    source: Name | None = None
    valid: NodeId = "s=SoftSensor.Valid"
    heartbeat: NodeId = "s=SoftSensor.Heartbeat"


class _LossTable(Table):
    loss: LossName = "welsch"
    loss_constant: Annotated[float, Field(ge=0.01, le=1000)] | None = None


class FallbackTable(_LossTable):
    kind: Literal["ekf"] = "ekf"


class EstimatorTable(_LossTable):
    """These keys are MHE's. A filter ignores them, so that `kind` alone switches between them."""

    kind: Literal["mhe", "ekf", "pyomo"] = "mhe"
    horizon: Annotated[int, Field(ge=1, le=1000)] = 10
    backend: Literal["fast", "ipopt"] = "fast"
    compile: bool = True
    tolerance: Annotated[float, Field(ge=1e-8, le=1)] = 1e-3
    max_iterations: Annotated[int, Field(ge=1, le=10_000)] = 100
    regularise: Literal["all", "unmeasured"] = "all"


class FlagsTable(Table):
    raise_above: Positive = FlagSettings.raise_above
    clear_below: Positive = FlagSettings.clear_below
    evidence: Positive = FlagSettings.evidence
    outlier_above: Positive = FlagSettings.outlier_above


class SiteTable(Table):
    format: Format
    name: Annotated[str, Field(min_length=1, max_length=64)]
    period: Annotated[float, Field(ge=0.005, le=86400, examples=["1s"]), BeforeValidator(seconds)]
    deadline: Annotated[float, Field(gt=0, examples=["400ms"]), BeforeValidator(seconds)]
    bad_after: PositiveDuration | None = None
    late_within: Duration | None = None
    sources: Annotated[dict[Name, SourceTable], Field(min_length=1, max_length=16)]
    server: ServerTable = ServerTable()
    model: ModelTable
    inputs: Annotated[dict[Name, InputTable], Field(max_length=_MOST_TAGS)] = {}
    sensors: Annotated[dict[Name, SensorTable], Field(min_length=1, max_length=_MOST_TAGS)]
    labs: Annotated[dict[Name, LabTable], Field(max_length=20)] = {}
    outputs: Annotated[dict[Name, OutputTable], Field(max_length=1000)] = {}
    estimator: EstimatorTable = EstimatorTable()
    fallback: FallbackTable = FallbackTable()
    flags: FlagsTable = FlagsTable()
    faults: FaultsTable = FaultsTable()
    divert: DivertTable = DivertTable()
    write_back: WriteBackTable = WriteBackTable()
    profile: Name | None = None
    """The [profile](operators.md#profiles) to begin with. Default: none."""
    profiles: Profiles = {}
    """Named sets of keys that an operator can [lay over the file](operators.md#profiles)."""
    data: DataTable = DataTable()
    certificates: CertificatesTable = CertificatesTable()
    store: StoreTable = StoreTable()
    web: WebTable = WebTable()
