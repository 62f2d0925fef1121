"""The mixing tank with unknown inlets."""

import math
from typing import Annotated, Literal

from pydantic import Field

from estimators.models.mixing_tank import Stream, mixing_tank
from estimators.models.model import Model
from gateway.site.documents import Table
from gateway.site.plants.common import LibraryTable, Surroundings
from gateway.site.values import Bounds, Number, Positive

Suffix = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,63}$")]


class StreamTable(Table):
    """An inlet. Its flow is the input `q<name>`, and its content the estimated parameter `u<name>`."""

    flow: Positive
    """Its usual flow."""
    content: Number
    """Its usual concentration, or temperature."""
    bounds: Bounds = (-math.inf, math.inf)
    """Of its content. Default: none."""


class MixingTankTable(LibraryTable):
    """The library's [mixing tank](blending.md), whose inlets are unknown."""

    kind: Literal["mixing_tank"]
    volume: Positive
    """In the unit that the flows have per second."""
    streams: Annotated[dict[Suffix, StreamTable], Field(min_length=1, max_length=100)]

    def equations(self, site: Surroundings) -> Model:
        return mixing_tank(self.volume, {name: Stream(**dict(table)) for name, table in self.streams.items()})
