"""The `[model]` tables of the library's models."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.mixing_tank import Stream, mixing_tank
from estimators.models.model import Model, ModelError
from gateway.errors import BadInput
from gateway.site.common_schema import CommonTable
from gateway.site.documents import read_bytes
from gateway.site.values import FilePath, Name, NonNegative, Positive
from gateway.site.variable_schema import BlenderTable, FeederTable, StateTable, StreamTable

if TYPE_CHECKING:
    from estimators.models.dryer.model import Bed

_MOST_CELLS_UNREDUCED = 250

Suffix = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,63}$")]


class FeedingBlendingTable(CommonTable):
    """The library's [feeders and blenders](models.md#feeders-and-blenders)."""

    kind: Literal["feeding_blending"]
    feeders: Annotated[dict[Name, FeederTable], Field(min_length=1, max_length=100)]
    blenders: Annotated[dict[Name, BlenderTable], Field(max_length=100)] = {}
    states: dict[Name, StateTable] = {}

    def build(self, inputs: list[str]) -> Model:
        model = feeding_blending(
            {name: Feeder(**table.model_dump()) for name, table in self.feeders.items()},
            {name: Blender(**table.model_dump()) for name, table in self.blenders.items()},
            inputs,
        )
        return self._with_units(*self._adjusted(self._with_switches(model, inputs), self.states))


class GasifierTable(CommonTable):
    """The library's [stand-in gasifier](models.md#the-stand-in-gasifier), for trying estimators."""

    kind: Literal["gasifier"]
    states: dict[Name, StateTable] = {}

    def build(self, inputs: list[str]) -> Model:
        from estimators.models.gasifier import gasifier

        return self._with_units(*self._adjusted(self._with_switches(gasifier(), inputs), self.states))


class MixingTankTable(CommonTable):
    """The library's [mixing tank](blending.md), whose inlets are unknown."""

    kind: Literal["mixing_tank"]
    volume: Positive
    """In the unit that the flows have per second."""
    streams: Annotated[dict[Suffix, StreamTable], Field(min_length=1, max_length=100)]
    states: dict[Name, StateTable] = {}

    def build(self, inputs: list[str]) -> Model:
        model = mixing_tank(
            self.volume, {name: Stream(**dict(table)) for name, table in self.streams.items()}
        )
        return self._with_units(*self._adjusted(self._with_switches(model, inputs), self.states))


class DryerTable(CommonTable):
    """The library's [vibrated fluid bed dryer](dryer.md)."""

    kind: Literal["fluid_bed_dryer"]
    maps: Annotated[FilePath, Field(examples=["maps.csv"])]
    """The [table](dryer.md#the-maps) of measured coefficients, relative to the site file."""
    length: Annotated[float, Field(ge=1e-3, le=100)] = 0.5
    """Of the bed, in m."""
    width: Annotated[float, Field(ge=1e-3, le=100)] = 0.05
    """Of the bed, in m."""
    cells: Annotated[int, Field(ge=20, le=2000)] = 1000
    """Of the grid along the bed."""
    order: Annotated[int, Field(ge=0, le=16)] = 7
    """The states that stand for them. With 0 each cell is a state, and there may be 250."""
    points: Annotated[int, Field(ge=2, le=2000)] = 100
    """At which the profile is published, up to one a cell."""
    moisture_sigma: NonNegative = 0.03
    """The `sigma` of each reduced state, in kg/kg."""
    moisture_noise: NonNegative = 1e-4
    """Its `noise`."""
    starts_steady: bool = True
    """As for any model, but on by default."""
    states: dict[Name, StateTable] = {}

    @property
    def bed(self) -> "Bed":
        from estimators.models.dryer.model import Bed

        return Bed(self.length, self.width, self.cells, self.points, self.moisture_sigma, self.moisture_noise)

    def load(self, folder: Path, inputs: list[str], cache: Path | None) -> tuple[Model, str]:
        """The model, and the SHA-256 of its table."""
        from estimators.models.dryer.model import fluid_bed_dryer
        from gateway.site.dryer_table import maps_in, reduced_bases

        if not self.order and self.cells > _MOST_CELLS_UNREDUCED:
            raise ModelError(
                [("cells", f"are too many without an `order`; use {_MOST_CELLS_UNREDUCED} or fewer")]
            )
        try:
            content = read_bytes(path := folder / self.maps)
            maps = maps_in(path, content)
        except BadInput as error:
            raise ModelError([("maps", str(error))]) from None
        bases = reduced_bases(self.cells, self.order, maps, self.length, cache) if self.order else None
        model = self._with_switches(fluid_bed_dryer(self.bed, maps, bases), inputs)
        return self._with_units(*self._adjusted(model, self.states)), hashlib.sha256(content).hexdigest()
