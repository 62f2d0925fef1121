"""The `[model]` table, and the model that it describes. A key left out keeps the model's default."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from estimators.models.equations import Equation, from_equations
from estimators.models.expressions import suggestion
from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.model import Model, ModelError, Variable
from gateway.site.documents import Problem, Table
from gateway.site.values import Bounds, Duration, Name, NonNegative, Number, Positive, Text


def _shorthand_for(key: str) -> BeforeValidator:
    """Lets `name = x` stand for `name = { key = x }`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


class _Uncertain(Table):
    unit: Text | None = None
    bounds: Bounds | None = None
    sigma: NonNegative | None = None
    noise: NonNegative | None = None
    start_from: Name | None = None
    jump: NonNegative | None = None

    def attributes(self) -> dict[str, Any]:
        """What was given, under the names that `Variable` uses."""
        given = self.model_dump(exclude_unset=True, exclude={"rate"})
        if "jump_direction" in given:
            given["jump_sign"] = {"up": 1, "down": -1, "both": 0}[given.pop("jump_direction")]
        return {"value" if key == "initial" else key: value for key, value in given.items()}


class ParameterTable(_Uncertain):
    value: Number | None = None


class StateTable(_Uncertain):
    initial: Number | None = None
    jump_direction: Literal["up", "down", "both"] = "both"


class TypedStateTable(StateTable):
    rate: str
    sigma: NonNegative
    noise: NonNegative


class OutputFormula(Table):
    equals: str
    unit: Text = ""


class AlgebraicTable(Table):
    equals: str | None = None
    zero: str | None = None
    guess: Number = 1.0
    unit: Text = ""

    @model_validator(mode="after")
    def _one_formula(self) -> Self:
        if (self.equals is None) == (self.zero is None):
            raise ValueError("needs one formula; give either `equals` or `zero`")
        return self


class FeederTable(Table):
    capacity: Positive
    into: Name | None = None
    concentration: Annotated[float, Field(ge=0, le=1)] | None = None
    alpha: Positive | None = None
    beta: Number | None = None
    gamma: Number | None = None
    standard_speed: Positive | None = None
    mass_noise: NonNegative | None = None
    refill_sigma: Positive | None = None
    refill_settle: Duration | None = None


class BlenderTable(Table):
    compartments: Annotated[int, Field(ge=1, le=100)] | None = None
    into: Name | None = None
    holdup: Positive | None = None
    alpha: Positive | None = None
    beta: Positive | None = None
    gamma: Positive | None = None
    standard_speed: Positive | None = None
    mass_noise: NonNegative | None = None
    concentration_noise: NonNegative | None = None
    mass_sigma: NonNegative | None = None
    concentration_sigma: NonNegative | None = None


class _ModelTable(Table):
    integrator: Literal["rk4", "radau"] | None = None
    substeps: Annotated[int, Field(ge=1, le=100)] | None = None
    parameters: Annotated[
        dict[Name, Annotated[ParameterTable, _shorthand_for("value")]], Field(max_length=1000)
    ] = {}


class FeedingBlendingTable(_ModelTable):
    kind: Literal["feeding_blending"]
    feeders: Annotated[dict[Name, FeederTable], Field(min_length=1, max_length=100)]
    blenders: Annotated[dict[Name, BlenderTable], Field(max_length=100)] = {}
    states: dict[Name, StateTable] = {}

    def build(self, inputs: list[str]) -> Model:
        model = feeding_blending(
            {name: Feeder(**table.model_dump(exclude_unset=True)) for name, table in self.feeders.items()},
            {name: Blender(**table.model_dump(exclude_unset=True)) for name, table in self.blenders.items()},
            inputs,
        )
        problems = _unknown("states", self.states, model.states)
        problems += _unknown("parameters", self.parameters, model.parameters)
        if problems:
            raise ModelError(problems, model)
        return model.changed({name: t.attributes() for name, t in (self.states | self.parameters).items()})


class EquationsTable(_ModelTable):
    kind: Literal["equations"]
    states: Annotated[dict[Name, TypedStateTable], Field(min_length=1, max_length=1000)]
    algebraics: Annotated[
        dict[Name, Annotated[AlgebraicTable, _shorthand_for("equals")]], Field(max_length=1000)
    ] = {}
    outputs: Annotated[
        dict[Name, Annotated[OutputFormula, _shorthand_for("equals")]], Field(max_length=1000)
    ] = {}

    def build(self, inputs: list[str]) -> Model:
        states = [Variable(name, **table.attributes()) for name, table in self.states.items()]
        parameters = [Variable(name, **table.attributes()) for name, table in self.parameters.items()]
        problems = [
            (f"{section}.{variable.name}", f"has nothing to start from; give `{key}` or `start_from`")
            for section, key, group in (("states", "initial", states), ("parameters", "value", parameters))
            for variable in group
            if variable.value is None and variable.start_from is None
        ]
        definitions = [
            Equation(Variable(name, table.unit), table.equals, f"{section}.{name}")
            for section, tables in (("algebraics", self.algebraics), ("outputs", self.outputs))
            for name, table in tables.items()
            if table.equals is not None
        ]
        try:
            model = from_equations(
                rates=[Equation(s, self.states[s.name].rate, f"states.{s.name}.rate") for s in states],
                definitions=definitions,
                residuals=[
                    Equation(Variable(name, table.unit, table.guess), table.zero, f"algebraics.{name}.zero")
                    for name, table in self.algebraics.items()
                    if table.zero is not None
                ],
                inputs=[Variable(name) for name in inputs],
                parameters=parameters,
                outputs=list(self.outputs),
            )
        except ModelError as error:
            raise ModelError(problems + error.problems, error.sketch) from None
        if problems:
            raise ModelError(problems, model)
        return model


ModelTable = Annotated[FeedingBlendingTable | EquationsTable, Field(discriminator="kind")]


def _unknown(section: str, tables: Mapping[str, Table], variables: tuple[Variable, ...]) -> list[Problem]:
    known = [variable.name for variable in variables]
    return [
        (f"{section}.{name}", f"is not among the model's {section}; {suggestion(name, known)}")
        for name in tables
        if name not in known
    ]
