"""What is stored of each sample, and its bytes. Numbers are kept to the last bit."""

import json
import struct
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from estimators.diagnosis.forecast import Forecast
from gateway.cycle.quality import Status
from gateway.cycle.readings import LabResult, LateReading, Snapshot
from gateway.cycle.result import FieldOutput, Output, Result, SensorHealth
from gateway.site.fingerprints import configuration_text, digest, numerics
from gateway.site.site import Site

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_GIVEN = struct.Struct("<Q?")
_SNAPSHOT = struct.Struct("<HHI???")
_RESULT = struct.Struct("<QQdb")
# Stored by position, so a new one goes at the end.
_STATUSES = (
    *(Status.GOOD, Status.UNBACKED, Status.LOST, Status.HELD, Status.WAITING, Status.LOST_TOO_LONG),
    *(Status.HELD_TOO_LONG, Status.UNDEFINED, Status.OUT_OF_SERVICE),
)


class Given(NamedTuple):
    """All that a cycle was given for one sample."""

    snapshot: Snapshot
    answered: bool
    """Whether the primary delivered."""
    skipped: int = 0
    """Periods that passed without a cycle just before."""
    held: Snapshot | None = None
    """What stood for those periods."""


@dataclass(frozen=True)
class Configuration:
    hash: str
    text: str
    """What was hashed."""
    numerics: str
    profile: str | None
    layout: dict[str, Any]
    """What it takes to read its samples without building its model."""


class Record(NamedTuple):
    time: datetime
    configuration: Configuration
    given: Given
    result: Result
    health: int


def describe(site: Site) -> Configuration:
    layout = {
        "inputs": [variable.name for variable in site.system.model.inputs],
        "sensors": list(site.config.sensors),
        "outputs": [output.name for output in site.outputs],
        "upsets": site.upsets,
        "forecasts": list(site.specifications),
        "lagged": [output.name for output in site.outputs if site.lag],
        "fields": {field.variable.name: len(field.weights) for field in site.system.model.fields},
        "labs": list(site.config.labs),
        "period": site.config.period,
        "delays": {n: t.delay for group in (site.config.sensors, site.config.labs) for n, t in group.items()},
        "conversions": {name: [c.gain, c.offset] for name, c in site.conversions.items()},
    }
    text = configuration_text(site)
    return Configuration(digest(text), text, numerics(site), site.config.profile, layout)


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def moment(stored: int) -> datetime:
    return _EPOCH + stored * _MICROSECOND


def pack_given(given: Given) -> bytes:
    snapshots = [given.snapshot, given.held] if given.held else [given.snapshot]
    return _GIVEN.pack(given.skipped, given.answered) + b"".join(map(_pack_snapshot, snapshots))


def unpack_given(blob: bytes) -> Given:
    skipped, answered = _GIVEN.unpack_from(blob)
    snapshot, rest = _unpack_snapshot(blob[_GIVEN.size :])
    return Given(snapshot, answered, skipped, _unpack_snapshot(rest)[0] if skipped else None)


def pack_result(result: Result) -> bytes:
    outputs, sensors = [*result.outputs.values(), *result.lagged.values()], result.sensors.values()
    numbers = [number for output in outputs for number in (output.value, output.sigma)]
    numbers += [number for field in result.fields.values() for number in (*field.values, *field.sigmas)]
    numbers += [sensor.bias for sensor in sensors]
    numbers += [number for forecast in result.forecasts.values() for number in forecast]
    codes = [_STATUSES.index(output.status) for output in outputs]
    codes += [_STATUSES.index(field.status) for field in result.fields.values()]
    codes += [code for sensor in sensors for code in (sensor.gross_error, _STATUSES.index(sensor.status))]
    divert = -1 if result.divert is None else result.divert
    rest = [result.estimator, result.warning, result.remark, *filter(None, [result.weights])]
    return b"".join(
        [
            _RESULT.pack(result.heartbeat, result.overruns, result.solve_ms, divert),
            struct.pack(f"<{len(numbers)}d", *numbers),
            bytes(map(int, [*codes, *result.upsets.values()])),
            json.dumps(rest, separators=(",", ":")).encode(),
        ]
    )


def unpack_result(blob: bytes, names: dict[str, Any]) -> Result:
    heartbeat, overruns, solve_ms, divert = _RESULT.unpack_from(blob)
    count = 2 * (len(names["outputs"]) + len(names["lagged"]) + sum(names["fields"].values()))
    count += len(names["sensors"]) + 3 * len(names["forecasts"])
    number = iter(struct.unpack_from(f"<{count}d", blob, _RESULT.size)).__next__
    rest = iter(blob[_RESULT.size + 8 * count :])
    outputs, lagged = (
        {name: Output(number(), number(), _STATUSES[next(rest)]) for name in names[group]}
        for group in ("outputs", "lagged")
    )
    fields = {
        name: FieldOutput([number() for _ in range(n)], [number() for _ in range(n)], _STATUSES[next(rest)])
        for name, n in names["fields"].items()
    }
    sensors = {n: SensorHealth(bool(next(rest)), number(), _STATUSES[next(rest)]) for n in names["sensors"]}
    forecasts = {name: Forecast(number(), number(), number()) for name in names["forecasts"]}
    upsets = {name: bool(next(rest)) for name in names["upsets"]}
    estimator, warning, remark, *weights = json.loads(bytes(rest))
    advice = None if divert < 0 else bool(divert)
    return Result(
        heartbeat,
        outputs,
        sensors,
        estimator,
        solve_ms,
        overruns,
        warning,
        remark,
        upsets,
        forecasts,
        advice,
        weights[0] if weights else {},
        lagged,
        fields,
    )


def _pack_snapshot(s: Snapshot) -> bytes:
    rare = [s.late, s.labs, s.out_of_service]
    text = json.dumps(rare, separators=(",", ":")).encode() if any(rare) else b""
    head = _SNAPSHOT.pack(len(s.inputs), len(s.readings), len(text), s.inputs_known, s.source_lost, s.reset)
    numbers = np.concatenate([s.inputs, s.mean_inputs, s.readings, s.ages]).astype("<f8")
    return head + numbers.tobytes() + s.standing.tobytes() + s.faulty.tobytes() + text


def _unpack_snapshot(blob: bytes) -> tuple[Snapshot, bytes]:
    inputs, sensors, length, known, lost, reset = _SNAPSHOT.unpack_from(blob)
    numbers = np.frombuffer(blob, "<f8", 2 * (inputs + sensors), _SNAPSHOT.size).astype(float)
    masks = np.frombuffer(blob, np.uint8, 2 * sensors, _SNAPSHOT.size + numbers.nbytes) > 0
    end = _SNAPSHOT.size + numbers.nbytes + masks.nbytes
    rare: Any = json.loads(blob[end : end + length]) if length else ((), (), ())
    snapshot = Snapshot(
        inputs=numbers[:inputs],
        mean_inputs=numbers[inputs : 2 * inputs],
        inputs_known=known,
        readings=numbers[2 * inputs : 2 * inputs + sensors],
        ages=numbers[2 * inputs + sensors :],
        standing=masks[:sensors],
        faulty=masks[sensors:],
        late=tuple(LateReading(*late) for late in rare[0]),
        labs=tuple(LabResult(*lab) for lab in rare[1]),
        source_lost=lost,
        out_of_service=tuple(rare[2]),
        reset=reset,
    )
    return snapshot, blob[end + length :]
