"""Templates for a plant that is like no shipped site: a blank, and one that follows a data file."""

import math
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import tomlkit

from gateway.errors import BadInput
from gateway.site.data_schema import DataTable
from gateway.tools.commissioning.inspection import Inspection, Signal, inspect_files
from gateway.tools.historian import headings
from gateway.tools.historian.stated_units import without_unit

_MOST_SENSORS = 20
_PERIODS = (0.005, 86400.0)  # seconds
_TAKEN = ("time", "t", "pi", "batch", "upset", "divert", "estimator", "solve_ms")
_OPENING = """\
format = 1
name = "Site"
period = {period}
deadline = {deadline}

[sources.plc]
endpoint = "opc.tcp://127.0.0.1:4841"
namespace = "urn:softsensor:plant"
security = "none"

[server]
endpoint = "opc.tcp://127.0.0.1:4840"

[estimator]
kind = "mhe"
horizon = 10
loss = "welsch"

[fallback]
kind = "ekf"

[model]
kind = "equations"

"""
BLANK = (
    "# The model is a placeholder, in which x lags behind u. Put your plant's equations in its place.\n\n"
    + _OPENING.format(period='"1s"', deadline='"400ms"')
    + """\
[model.parameters]
gain = 1.0
tau = 30.0

[model.states.x]
rate = "(gain*u - x) / tau"
start_from = "y"
sigma = 1.0
noise = 0.01

[inputs.u]
node = "s=u"
nominal = 1.0

[sensors.y]
node = "s=y"
measures = "x"
nominal = 1.0
sigma = 0.1

[outputs.x]
"""
)
_FOLLOWING = """\
# Each signal of the data is a sensor, with a state that only follows it. Write each `rate`, and move
# what drives the plant to [inputs]. Each `sigma` and `noise` is a rough guess from the steps in the data.

"""


def from_data(path: Path, options: DataTable) -> tuple[str, list[str]]:
    """A site that replays the file's largest table, and remarks."""
    inspections = list(inspect_files([path], options))
    chosen = max(inspections, key=lambda each: sum(signal.steps.times for signal in each.signals.values()))
    if refusal := chosen.fault or chosen.untimed:
        raise refusal
    used = inspections if options.columns else [chosen]
    found = {name: s for each in used for name, s in each.signals.items() if s.steps.times}
    if not found:
        raise BadInput(f"{path}: has no column of values; see what `softsensor inspect` makes of it")
    remarks, data = [], dict[str, Any]()
    if not options.columns:
        # A count of the rows is no measurement.
        signals = [s for s in found.values() if not _counts_rows(s)] or list(found.values())
        found = {}
        for signal in signals[:_MOST_SENSORS]:
            found[_name(signal, found)] = signal
        data = _layout(chosen, found, inspections)
        if left := [
            s.label or str((s.column or 0) + 1) for s in chosen.signals.values() if s not in found.values()
        ]:
            remarks.append(
                f"Left out: {', '.join(map(repr, left))[:300]}. Choose others with --column NAME=HEADING."
            )
    steps = [signal.steps.usual for signal in found.values() if signal.steps.usual]
    period = min(max(float(f"{min(steps, default=1.0):.3g}"), _PERIODS[0]), _PERIODS[1])
    if options.rows_are_periods:
        remarks.append("The file has no times, so give the site its true `period`.")
    states, sensors = {}, {}
    for name, signal in found.items():
        change = _rounded(signal.change or 1e-3 * abs(signal.high) or 1e-3)
        noise = _rounded(change / math.sqrt(signal.steps.usual or period))
        states[name] = {"rate": "0", "start_from": name, "sigma": change, "noise": noise}
        states[name] |= {"unit": signal.unit} if signal.unit else {}
        nominal = float(f"{signal.low / 2 + signal.high / 2:.4g}")
        sensors[name] = {"node": f"s={name}", "nominal": nominal, "sigma": _rounded(change / math.sqrt(2))}
    tables: list[dict[str, Any]] = [
        {"model": {"states": states}},
        {"sensors": sensors},
        *([{"data": data}] if data else []),
    ]
    opening = _OPENING.format(period=period, deadline=f"{0.4 * period:.4g}")
    return _FOLLOWING + opening + "\n".join(map(tomlkit.dumps, tables)), remarks


def _layout(chosen: Inspection, signals: dict[str, Signal], inspections: list[Inspection]) -> dict[str, Any]:
    """The keys of `[data]` that lead the reader back to these signals."""
    assert chosen.source
    header, sheet, data = chosen.source.layout.header, chosen.table.sheet, dict[str, Any]()
    if any(each.table.sheet is not sheet for each in inspections):
        data["sheet"] = sheet.title
    if len(siblings := [each.table for each in inspections if each.table.sheet is sheet]) > 1:
        data["table"] = [table is chosen.table for table in siblings].index(True) + 1

    def label(signal: Signal) -> str | int:
        if signal.column is None:
            return signal.label
        heading = header.headings[signal.column]
        return heading if heading and header.headings.count(heading) == 1 else signal.column + 1

    return data | {"columns": {name: label(signal) for name, signal in signals.items()}}


def _name(signal: Signal, taken: Collection[str]) -> str:
    text = unicodedata.normalize("NFKD", without_unit(signal.label).rpartition("\\")[2])
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", text.encode("ascii", "ignore").decode()))[:50]
    stem = stem or str(len(taken) + 1 if signal.column is None else signal.column + 1)
    if stem[0].isdigit() or stem in _TAKEN or headings.role(stem) == "time":
        stem = f"y_{stem}"
    names = (stem if number == 1 else f"{stem}_{number}" for number in range(1, len(taken) + 2))
    return next(name for name in names if name.lower() not in map(str.lower, taken))


def _counts_rows(signal: Signal) -> bool:
    return (
        signal.low in (0, 1) and signal.change == 1 and signal.high - signal.low == signal.steps.times - 1 > 2
    )


def _rounded(size: float) -> float:
    return float(f"{min(max(size, 1e-12), 1e12):.2g}")
