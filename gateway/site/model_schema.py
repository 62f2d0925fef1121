"""The `[model]` table: one of the library, or of a model that the user writes."""

import hashlib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from estimators.models.equations import Equation, from_equations
from estimators.models.model import Model, ModelError, Variable
from gateway.errors import BadInput
from gateway.site.common_schema import CommonTable, Shorthand, startless
from gateway.site.documents import read_bytes
from gateway.site.encodings import decoded
from gateway.site.library_schema import DryerTable, FeedingBlendingTable, GasifierTable, MixingTankTable
from gateway.site.values import FilePath, Name, seconds
from gateway.site.variable_schema import (
    AlgebraicTable,
    OutputFormula,
    StateTable,
    TypedStateTable,
)


class EquationsTable(CommonTable):
    """[Equations typed in this file](models.md#typed-equations)."""

    kind: Literal["equations"]
    states: Annotated[dict[Name, TypedStateTable], Field(min_length=1, max_length=1000)]
    algebraics: Annotated[
        dict[Name, Annotated[AlgebraicTable, BeforeValidator(Shorthand("equals"))]], Field(max_length=1000)
    ] = {}
    outputs: Annotated[
        dict[Name, Annotated[OutputFormula, BeforeValidator(Shorthand("equals"))]], Field(max_length=1000)
    ] = {}

    def build(self, inputs: list[str]) -> Model:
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
                inputs=[Variable(name) for name in inputs],
                parameters=parameters,
                outputs=list(self.outputs),
            )
        except ModelError as error:
            raise ModelError(problems + error.problems, error.sketch) from None
        return self._with_units(model, problems)


class PyomoTable(CommonTable):
    """A [Pyomo.DAE model](models.md#pyomo-models) in a Python file. Each state needs `sigma` and `noise`."""

    kind: Literal["pyomo"]
    file: Annotated[FilePath, Field(examples=["model.py"])]
    """Relative to the site file. It is run as a program, with the daemon's rights."""
    object: Name | None = None
    """The model in that file, or a function without arguments that returns it. Default: the only one."""
    time_unit: Annotated[Literal["ms", "s", "min", "h", "d"], Field(examples=["s"])]
    """The unit of the model's ContinuousSet."""
    states: dict[Name, StateTable] = {}

    def load(self, folder: Path, inputs: list[str]) -> tuple[Model, str]:
        """The model, and the SHA-256 of the very bytes that it came from."""
        from estimators.pyomo_import.importer import Roles, import_model

        path = folder / self.file
        try:
            content = read_bytes(path)
            source = decoded(path, content)
        except BadInput as error:
            raise ModelError([("file", str(error))]) from None
        unit = seconds(f"1{self.time_unit}")
        roles = Roles(inputs, list(self.parameters), unit)
        try:
            model = import_model(source, str(path), self.object, roles)
        except ModelError as error:  # the file need not know an input that only switches the noise
            absent = [name for name in self._switches(inputs) if f"for inputs.{name};" in str(error)]
            if not absent:
                raise
            roles = Roles([name for name in inputs if name not in absent], list(self.parameters), unit)
            model = import_model(source, str(path), self.object, roles).with_inputs(absent)
        model, problems = self._adjusted(model, self.states)
        for state in model.states:
            if not {"sigma", "noise"} <= self.states.get(state.name, StateTable()).model_fields_set:
                remedy = "give it a `sigma` for its start and a `noise` per root second"
                problems.append((f"states.{state.name}", f"is a state of {path}; {remedy}"))
        problems += startless(model.states, model.parameters)
        return self._with_units(model, problems), hashlib.sha256(content).hexdigest()


ModelTable = Annotated[
    FeedingBlendingTable | EquationsTable | PyomoTable | MixingTankTable | DryerTable | GasifierTable,
    Field(discriminator="kind"),
]
