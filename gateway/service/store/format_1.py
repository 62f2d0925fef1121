"""Reads the results and saved states of format 1. The names and the order here are those of that format."""

import json
import math
import struct
from typing import Any

from estimators.interface import Saved
from gateway.engine.quality import Status
from gateway.engine.quantities import Field, Kind, Value

_HEAD = struct.Struct("<QQdb")
_STATUSES = (
    *(Status.GOOD, Status.UNBACKED, Status.LOST, Status.HELD, Status.WAITING, Status.LOST_TOO_LONG),
    *(Status.HELD_TOO_LONG, Status.UNDEFINED, Status.OUT_OF_SERVICE),
)


def published(blob: bytes, names: dict[str, Any]) -> tuple[list[Field], list[Value]]:
    """A result was stored by position, in the order of the `names` in its configuration's layout."""
    fields: list[Field] = []
    values: list[Value] = []

    def add(tag: str | None, column: str | None, value: Any, status: Status, kind: Kind = "number") -> None:
        fields.append(
            Field(tag or column or "", "", tag, column, kind, len(value) if isinstance(value, list) else 0)
        )
        values.append((value, status))

    heartbeat, overruns, solve_ms, divert = _HEAD.unpack_from(blob)
    count = 2 * (len(names["outputs"]) + len(names["lagged"]) + sum(names["fields"].values()))
    count += len(names["sensors"]) + 3 * len(names["forecasts"])
    number = iter(struct.unpack_from(f"<{count}d", blob, _HEAD.size)).__next__
    rest, statuses = iter(blob[_HEAD.size + 8 * count :]), {}
    for group, tag, column in (("outputs", "", ""), ("lagged", ".Lagged", ".lagged")):
        for name in names[group]:
            status = statuses[name + column] = _STATUSES[next(rest)]
            add(f"Estimates.{name}{tag}", name + column, number(), status)
            add(f"Estimates.{name}{tag}.Sigma", f"{name}{column}.sigma", number(), status)
            add(None, f"{name}{column}.quality", None, status, "quality")
    profiles = {
        name: ([number() for _ in range(n)], [number() for _ in range(n)], _STATUSES[next(rest)])
        for name, n in names["fields"].items()
    }
    for name in names["sensors"]:
        flagged, status = bool(next(rest)), _STATUSES[next(rest)]
        add(f"Sensors.{name}.GrossError", f"{name}.gross_error", flagged, status, "flag")
        add(f"Sensors.{name}.Bias", f"{name}.bias", number(), status)
    upsets = {name: bool(next(rest)) for name in names["upsets"]}
    estimator, _, _, *weights = json.loads(bytes(rest))
    status = Status.HELD if estimator == "none" else Status.GOOD
    for name, upset in upsets.items():
        add(f"Upsets.{name}", f"{name}.upset", upset, status, "flag")
    if upsets:
        add("Status.Upset", "upset", " ".join(filter(upsets.get, upsets)), status, "text")
    for name in names["forecasts"]:
        predicted, status = number(), statuses[name]
        status = Status.UNDEFINED if math.isnan(predicted) and status.quality != "bad" else status
        add(f"Estimates.{name}.Predicted", f"{name}.predicted", predicted, status)
        add(f"Estimates.{name}.Predicted.Sigma", f"{name}.predicted.sigma", number(), status)
        add(f"Estimates.{name}.OutOfSpec", f"{name}.out_of_spec", number(), status)
    if divert >= 0:
        add("Status.Divert", "divert", bool(divert), Status.GOOD, "flag")
    status = Status.GOOD if estimator == "rmhe" else Status.UNBACKED
    for name, mixture in weights[0].items() if weights else ():
        for index, weight in enumerate(mixture):
            add(f"Noise.{name}.Weight{index}", f"{name}.weight{index}", weight, status)
    for name, (profile, sigmas, status) in profiles.items():
        add(f"Estimates.{name}", f"{name}.{{point}}", profile, status)
        add(f"Estimates.{name}.Sigma", f"{name}.{{point}}.sigma", sigmas, status)
        add(None, f"{name}.quality", None, status, "quality")
    add("Status.ActiveEstimator", "estimator", estimator, Status.GOOD, "text")
    add("Status.SolveTime", "solve_ms", round(solve_ms, 4), Status.GOOD)
    add("Status.Overruns", None, overruns, Status.GOOD, "count")
    add("Status.Heartbeat", None, heartbeat, Status.GOOD, "count")
    return fields, values


def upgraded_state(saved: Saved) -> Saved:
    """A checkpoint or a replay checkpoint, as format 2 has it."""
    old = saved["cycle"]
    conditioner = old["conditioner"] | {"since_signal": old["conditioner"]["since_refill"]}
    assessment = {
        "validation": old["judgement"],
        "diversion": {"safe_for": old["safe_for"], "last": [], "missed": 0},
        "dissent": None,
        "outputs": {name: output[:2] for name, output in old["outputs"].items()},
        "sensors": old["sensors"],
    }
    kept = {key: old[key] for key in ("counts", "labs", "primary_in_step", "inputs", "switching")}
    history = old["history"] and _history(old["history"])
    return saved | {
        "cycle": kept
        | {
            "doubt": None,
            "batch": "",
            "history": history,
            "conditioner": conditioner,
            "assessment": assessment,
        }
    }


def _history(old: Saved) -> Saved:
    def entry(part: Saved, sample: Saved | None, strayed: bool) -> Saved:
        known = {"sample": sample, "estimate": part["estimate"], "belief": part["belief"], "strayed": strayed}
        return known | {"outdated": False, "doubt": None, "turn": None, "protection": None}

    entries = [entry(part, part["sample"], part["forced"]) for part in old["entries"]]
    idle: Saved = {"stale": [], "waiting": [], "under_way": [], "pass": None, "credit": 32}
    return idle | {"next": entry(old, None, old["strayed"]), "entries": entries, "newest": len(entries) - 1}
