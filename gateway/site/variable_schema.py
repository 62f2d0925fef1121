"""The tables under `[model]` that describe one variable, feeder or blender."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from estimators.models.feeding_blending import Blender, Feeder
from gateway.site.documents import Table
from gateway.site.values import Bounds, Duration, Name, NonNegative, Number, Positive, Text


class UncertainTable(Table):
    start_from: Name | None = None
    """A sensor whose first reading is the starting value. If that is absent, `initial` or `value` serves;
    without one, the start waits for a reading. Default: the model's, or none."""
    sigma: NonNegative | None = None
    """The standard deviation of the starting value. Default: the model's, or 0."""
    noise: NonNegative | None = None
    """The standard deviation gained per root second: how fast the truth may stray from the model. Default:
    the model's, or 0."""
    bounds: Bounds | None = None
    """No estimate leaves them. Default: the model's, or none."""
    jump: NonNegative | None = None
    """The typical size of a sudden change that nothing announces; see [Faults](faults.md)."""
    unit: Text | None = None
    """The unit in which the equations have it. It labels our tag, and others are
    [converted](commissioning.md#units) to it. Default: the model's, which cannot be changed, or none."""

    def attributes(self) -> dict[str, Any]:
        """What was given, under the names that `Variable` uses."""
        given = self.model_dump(exclude_unset=True, exclude={"rate"})
        if "jump_direction" in given:
            given["jump_sign"] = {"up": 1, "down": -1, "both": 0}[given.pop("jump_direction")]
        return {"value" if key == "initial" else key: value for key, value in given.items()}


class ParameterTable(UncertainTable):
    """`name = 3.5` is short for a parameter with only a `value`. One with `sigma`, `noise`, `jump` or
    `start_from` is estimated, as a random walk."""

    value: Number | None = None
    """Its value, or its starting value if it is estimated. Default: the model's."""
    step: NonNegative | None = None
    """For one that a sensor reads, such as a [reconciled input](reconciliation.md): the usual size of the
    steps that it takes by design. They are followed at once, and so are that sensor's outliers."""


class StateTable(UncertainTable):
    """A state of a library or Pyomo model."""

    initial: Number | None = None
    """Its value at the start. Default: the model's."""
    jump_direction: Literal["up", "down", "both"] = "both"
    """Which way it may `jump`."""


class TypedStateTable(StateTable):
    """A state of typed equations. It needs `initial` or `start_from`."""

    rate: str
    """The [formula](models.md#formulas) of its derivative, per second."""
    sigma: NonNegative
    """The standard deviation of the starting value."""
    noise: NonNegative
    """The standard deviation gained per root second."""


class OutputFormula(Table):
    """These are published; with no outputs here or in `[outputs]`, the states are. `name = "formula"` is
    short for `equals`."""

    equals: str
    """Its formula."""
    unit: Text = ""
    """The unit that the formula gives."""


class AlgebraicTable(Table):
    """A variable with either `equals` or `zero`. `name = "formula"` is short for `equals`."""

    equals: str | None = None
    """Its formula. They may stand in any order of use."""
    zero: str | None = None
    """A formula that the variable makes zero."""
    guess: Number = 1.0
    """Where the solving of `zero` begins."""
    unit: Text = ""
    """The unit that the formula gives."""

    @model_validator(mode="after")
    def _one_formula(self) -> Self:
        if (self.equals is None) == (self.zero is None):
            raise ValueError("needs one formula; give either `equals` or `zero`")
        return self


class StreamTable(Table):
    """An inlet. Its flow is the input `q<name>`, and its content the estimated parameter `u<name>`."""

    flow: Positive
    """Its usual flow."""
    content: Number
    """Its usual concentration, or temperature."""
    bounds: Bounds = (-math.inf, math.inf)
    """Of its content. Default: none."""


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
