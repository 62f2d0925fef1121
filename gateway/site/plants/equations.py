"""A model whose equations are typed in the site file."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from estimators.models.equations import Equation, from_equations
from estimators.models.model import Model, ModelError, Variable
from gateway.site.documents import Table
from gateway.site.plants.common import ModelTable, Shorthand, Surroundings, startless
from gateway.site.values import Name, NonNegative, Number, Text
from gateway.site.variable_schema import StateTable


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


class EquationsTable(ModelTable):
    """[Equations typed in this file](models.md#typed-equations)."""

    kind: Literal["equations"]
    states: Annotated[dict[Name, TypedStateTable], Field(min_length=1, max_length=1000)]
    algebraics: Annotated[
        dict[Name, Annotated[AlgebraicTable, BeforeValidator(Shorthand("equals"))]], Field(max_length=1000)
    ] = {}
    outputs: Annotated[
        dict[Name, Annotated[OutputFormula, BeforeValidator(Shorthand("equals"))]], Field(max_length=1000)
    ] = {}

    def build(self, site: Surroundings) -> Model:
        states = [Variable(name, **table.attributes()) for name, table in self.states.items()]
        parameters = [Variable(name, **table.attributes()) for name, table in self.parameters.items()]
        problems = startless(states, parameters)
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
                inputs=[Variable(name) for name in site.inputs],
                parameters=parameters,
                outputs=list(self.outputs),
            )
        except ModelError as error:
            raise ModelError(problems + error.problems, error.sketch) from None
        return self._with_units(model, problems)
