"""A stirred tank of constant volume, whose streams have known flows and unknown contents (Abonyi).

V dx/dt = Σ qᵢ (uᵢ - x)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from estimators.models.model import USUAL_EXCITATION, Model, ModelBuilder, Variable

OUTLET = "x"


@dataclass(frozen=True)
class Stream:
    flow: float
    """Its usual one, in the volume's unit per second."""
    content: float
    bounds: tuple[float, float] = (-math.inf, math.inf)


def mixing_tank(volume: float, streams: Mapping[str, Stream]) -> Model:
    """The streams' flows are `q<name>`, and their contents `u<name>`."""
    total = sum(stream.flow for stream in streams.values())
    mixed = sum(stream.flow * stream.content for stream in streams.values()) / total
    size = max(abs(stream.content) for stream in streams.values()) or 1.0
    builder = ModelBuilder()
    outlet = builder.state(Variable(OUTLET, value=mixed, start_from=OUTLET, sigma=size, noise=1e-3 * size))
    builder.rates[OUTLET] = 0
    for name, stream in streams.items():
        width = stream.bounds[1] - stream.bounds[0]
        sigma = width / 2 if math.isfinite(width) else abs(stream.content) or size
        flow = builder.input(Variable(f"q{name}", value=stream.flow))
        content = builder.parameter(
            Variable(f"u{name}", value=stream.content, bounds=stream.bounds, sigma=sigma, noise=0.02 * sigma)
        )
        builder.rates[OUTLET] += flow * (content - outlet) / volume
    return replace(builder.build([f"u{name}" for name in streams]), least_excitation=USUAL_EXCITATION)
