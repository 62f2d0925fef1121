"""An identified model as an ordinary site file, with typed equations."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.identification.selection import Identified
from estimators.interface import Array
from gateway.tools.identification.records import Scaled, Timing, rounded

_MARGIN = 0.05  # of an input's range, on either side
_LEAST_SIGMA = 0.3  # of a period's process noise; a sensor that seems perfect would be flagged for nothing
_LONGEST_DEADLINE = 10.0  # seconds

_HEAD = """\
# A linear model, identified from recorded data. It holds within each input's `fitted_range`.
# Set the source's endpoint and namespace and each tag's node, and judge it with `softsensor validate`.

format = 1
name = {name}
period = "{period:g}s"
deadline = "{deadline:g}s"
{late}
[sources.plc]
endpoint = "opc.tcp://127.0.0.1:4841"
namespace = "urn:softsensor:plant"
security = "none"

# The model is linear, so this filter is exact. Huber's loss still follows a change that the model missed.
[estimator]
kind = "ekf"
loss = "huber"

[fallback]
loss = "huber"

[model]
kind = "equations"
"""


@dataclass(frozen=True)
class OutputModel:
    name: str
    inputs: Sequence[str]
    scaled: Scaled
    found: Identified

    def weights(self, name: str) -> dict[int, float]:
        """An input's coefficient at each delay, in the tags' units."""
        index, scaled = self.inputs.index(name), self.scaled
        factor = scaled.spread / float(scaled.input_spreads[index])
        return {
            term.delay: weight * factor for term, weight in self.found.terms.items() if term.input == index
        }

    def gain(self, name: str) -> float:
        return sum(self.weights(name).values()) / (1 - float(self.found.disturbance.feedback.sum()))

    @property
    def used(self) -> list[str]:
        return [name for name in self.inputs if self.weights(name)]


def provisional(name: str, inputs: Sequence[str], outputs: Sequence[str], timing: Timing) -> str:
    """A site with the right tags and no model to speak of, by which the data can be read."""
    parts = [_head(name, timing), *(_table(f"inputs.{tag}", {"node": f"s={tag}"}) for tag in inputs)]
    for tag in outputs:
        parts.append(_table(f"model.states.{tag}", {"rate": "0", "initial": 0.0, "sigma": 1.0, "noise": 1.0}))
        parts.append(
            _table(f"sensors.{tag}", {"node": f"s={tag}", "sigma": 1.0} | timing.sensors.get(tag, {}))
        )
    return "\n".join(parts)


def site_text(name: str, models: Sequence[OutputModel], inputs: Mapping[str, Array], timing: Timing) -> str:
    """`inputs` has the values that each took."""
    parts = [_head(name, timing), *(part for model in models for part in _equations(model, timing.period))]
    for tag, values in inputs.items():
        if any(tag in model.used for model in models):
            spread, margin = float(values.std()), _MARGIN * float(np.ptp(values))
            fitted = [rounded(values.min() - margin, spread), rounded(values.max() + margin, spread)]
            keys = {"node": f"s={tag}", "nominal": rounded(values.mean(), spread), "fitted_range": fitted}
            parts.append(_table(f"inputs.{tag}", keys))
    for model in models:
        scaled, noise = model.scaled, model.found.disturbance
        sigma = scaled.spread * math.sqrt(max(noise.sensor, _LEAST_SIGMA**2 * (noise.process + noise.drift)))
        keys = {
            "node": f"s={model.name}",
            "nominal": rounded(scaled.mean, scaled.spread),
            "sigma": _short(sigma),
        }
        parts.append(_table(f"sensors.{model.name}", keys | timing.sensors[model.name]))
        ends = scaled.mean + scaled.spread * np.array(
            [np.nanmin(scaled.record.readings), np.nanmax(scaled.record.readings)]
        )
        parts.append(
            _table(f"outputs.{model.name}", {"range": [rounded(end, scaled.spread) for end in ends]})
        )
    return "\n".join(parts)


def _equations(model: OutputModel, period: float) -> Iterator[str]:
    """The output is its offset, the inputs' part in this very period, and a state for all the past."""
    y, scaled, noise = model.name, model.scaled, model.found.disturbance
    usual = dict(zip(model.inputs, scaled.input_means.tolist(), strict=True))

    def term(tag: str, weight: float, periods: int) -> str:
        signal = f"delay({tag}, {periods * period:.10g})" if periods else tag
        return f"{weight:.7g}*({signal} - {usual[tag]!r})"

    yield f"[model.algebraics.{y}]"
    direct = [term(tag, model.weights(tag)[0], 0) for tag in model.used if 0 in model.weights(tag)]
    yield f'equals = "{y}_offset + {y}_response"\n'
    yield f'[model.algebraics.{y}_response]\nequals = "{_sum([f"{y}_memory", *direct])}"\n'
    effects = []
    for tag in model.used:
        # `next` looks a period ahead, so each delay is written one period shorter.
        if terms := [term(tag, weight, delay - 1) for delay, weight in model.weights(tag).items() if delay]:
            effects.append(f"{y}_from_{tag}")
            yield f"[model.algebraics.{effects[-1]}]  # the steady gain is {model.gain(tag):.3g}"
            yield f'equals = """\n{_sum(terms, chr(10))}"""\n'
    past = [f"{y}_response", *(f"{y}_past{ago}" for ago in range(1, len(noise.feedback)))]
    own = [f"{weight:.12g}*{state}" for weight, state in zip(noise.feedback, past, strict=True)]
    # At the start the plant may be anywhere that it has been.
    start = {"initial": 0.0, "sigma": _short(2 * scaled.spread)}
    gained = {"noise": _short(scaled.spread * math.sqrt(noise.process / period))}
    yield _table(f"model.states.{y}_memory", {"next": _sum([*own, *effects])} | start | gained)
    for newer, older in itertools.pairwise(past):
        yield _table(f"model.states.{older}", {"next": newer} | start | {"noise": 0.0})
    # However well the fit knows the offset, another run may differ by the model's error, and drift so far.
    samples = len(scaled.record.readings)
    drift = max(noise.drift, model.found.error**2 / samples)
    offset = {
        "next": f"{y}_offset",
        "initial": rounded(scaled.mean + scaled.spread * model.found.constant, scaled.spread / 100),
        "sigma": _short(scaled.spread * math.sqrt(drift * samples)),
        "noise": _short(scaled.spread * math.sqrt(drift / period)),
    }
    yield _table(f"model.states.{y}_offset", offset)


def _head(name: str, timing: Timing) -> str:
    late = f'late_within = "{timing.late_within:.10g}s"\n' if timing.late_within else ""
    deadline = min(timing.period / 2, _LONGEST_DEADLINE)
    return _HEAD.format(
        name=json.dumps(name, ensure_ascii=False), period=timing.period, deadline=deadline, late=late
    )


def _table(heading: str, keys: Mapping[str, Any]) -> str:
    return "".join([f"[{heading}]\n", *(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())])


def _sum(terms: Sequence[str], between: str = " ") -> str:
    return f"{between}+ ".join(terms).replace("+ -", "- ").replace("- -", "+ ")


def _short(value: float) -> float:
    return float(f"{value:.3g}")
