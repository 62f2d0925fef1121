"""Feeders and blenders, connected in the site file."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.model import Model
from gateway.site.documents import Table
from gateway.site.plants.common import LibraryTable, Surroundings
from gateway.site.values import Duration, Name, NonNegative, Number, Positive


class FeederTable(Table):
    """A screw feeder. The symbols are those of the [equations](models.md#feeders-and-blenders)."""

    capacity: Positive
    """M*, the full hopper, in kg."""
    into: Name | None = None
    """The blender that it feeds."""
    concentration: Annotated[float, Field(ge=0, le=1)] = Feeder.concentration
    """The key component's share of its powder."""
    alpha: Positive = Feeder.alpha
    """The flow at ω* from a nearly empty hopper, in kg/s."""
    beta: Number = Feeder.beta
    """The linear effect of the fill."""
    gamma: Number = Feeder.gamma
    """Its quadratic effect."""
    standard_speed: Positive = Feeder.standard_speed
    """ω*, in rpm."""
    mass_noise: NonNegative = Feeder.mass_noise
    """The hopper's `noise`."""
    refill_sigma: Positive = Feeder.refill_sigma
    """The load cell's sigma during a refill, in kg."""
    refill_settle: Duration = Feeder.refill_settle
    """How long after the signal the hopper still counts as being refilled."""


class BlenderTable(Table):
    """Stirred compartments in series."""

    compartments: Annotated[int, Field(ge=1, le=100)] = Blender.compartments
    """More of them mix less."""
    into: Name | None = None
    """The next blender; loops are refused."""
    holdup: Positive = Blender.holdup
    """M* of one compartment, in kg."""
    alpha: Positive = Blender.alpha
    """A compartment's outflow at ω* and M*, in kg/s."""
    beta: Positive = Blender.beta
    """The exponent of the speed."""
    gamma: Positive = Blender.gamma
    """The exponent of the mass."""
    standard_speed: Positive = Blender.standard_speed
    """The blender's ω*, in rpm."""
    mass_noise: NonNegative = Blender.mass_noise
    """The `noise` of each compartment's mass."""
    concentration_noise: NonNegative = Blender.concentration_noise
    """The `noise` of its concentration."""
    mass_sigma: NonNegative | None = None
    """The `sigma` of its mass at the start. Default: half of M*."""
    concentration_sigma: NonNegative = Blender.concentration_sigma
    """The `sigma` of its concentration at the start."""


class FeedingBlendingTable(LibraryTable):
    """The library's [feeders and blenders](models.md#feeders-and-blenders)."""

    kind: Literal["feeding_blending"]
    feeders: Annotated[dict[Name, FeederTable], Field(min_length=1, max_length=100)]
    blenders: Annotated[dict[Name, BlenderTable], Field(max_length=100)] = {}

    units_known: ClassVar[bool] = True

    def equations(self, site: Surroundings) -> Model:
        return feeding_blending(
            {name: Feeder(**table.model_dump()) for name, table in self.feeders.items()},
            {name: Blender(**table.model_dump()) for name, table in self.blenders.items()},
            site.inputs,
        )

    def whole_numbers(self) -> dict[str, int]:
        return {f"compartments_{name}": table.compartments for name, table in self.blenders.items()}

    def noise_keys(self, state: str) -> tuple[str, ...] | None:
        if state in self.states and self.states[state].noise is not None:
            return super().noise_keys(state)
        kind, _, unit = state.partition("_")
        if unit in self.feeders:
            return "feeders", unit, "mass_noise"
        return "blenders", unit.rpartition("_")[0], "mass_noise" if kind == "M" else "concentration_noise"

    def keys_of(self, constant: str) -> tuple[str, ...]:
        key, _, unit = constant.partition("_")
        for group in ("feeders", "blenders"):
            if unit in getattr(self, group) and key in ("alpha", "beta", "gamma", "compartments"):
                return group, unit, key
        return super().keys_of(constant)
