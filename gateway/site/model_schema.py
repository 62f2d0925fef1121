"""The `[model]` table, and the model that it describes. A key left out keeps the model's default."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import casadi as ca
from pydantic import BeforeValidator, Field

from estimators.models.constraints import excesses
from estimators.models.equations import Equation, from_equations
from estimators.models.expressions import FormulaError, suggestion
from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.model import Model, ModelError, Variable
from gateway.errors import BadInput
from gateway.site.documents import Problem, Table, read_bytes
from gateway.site.encodings import decoded
from gateway.site.noise_schema import NoiseTable, RegimeTable
from gateway.site.values import FilePath, Name, Text, seconds
from gateway.site.variable_schema import (
    AlgebraicTable,
    BlenderTable,
    FeederTable,
    OutputFormula,
    ParameterTable,
    StateTable,
    TypedStateTable,
)


@dataclass(frozen=True)
class Shorthand:
    """Lets `name = x` stand for `name = { key = x }`."""

    key: str

    def __call__(self, value: Any) -> Any:
        return value if isinstance(value, dict) else {self.key: value}


class _ModelTable(Table):
    integrator: Literal["rk4", "radau"] | None = None
    """`radau` is implicit, for a stiff model. Default: [chosen](models.md)."""
    substeps: Annotated[int, Field(ge=1, le=100)] | None = None
    """Integration steps per period. Default: chosen."""
    units: Annotated[dict[Name, Text], Field(max_length=1000)] = {}
    """The unit in which the equations have an input, or any other variable that has none yet, such as
    `{ Q1 = "%" }`."""
    parameters: Annotated[
        dict[Name, Annotated[ParameterTable, BeforeValidator(Shorthand("value"))]], Field(max_length=1000)
    ] = {}
    constraints: Annotated[dict[Name, Annotated[str, Field(max_length=4000)]], Field(max_length=100)] = {}
    """[Inequalities](models.md#constraints) that every estimate meets, such as `{ total = "a + b <= 1" }`."""
    # These two are left out of a dump, since an estimate means the same under other noise.
    disturbances: Annotated[dict[Name, NoiseTable], Field(max_length=300, exclude=True)] = {}
    regimes: Annotated[dict[Name, RegimeTable], Field(max_length=16, exclude=True)] = {}

    def _switches(self, inputs: Sequence[str]) -> list[str]:
        """The inputs that switch a regime of the noise."""
        return [name for name in inputs if any(regime.input == name for regime in self.regimes.values())]

    def _with_switches(self, model: Model, inputs: Sequence[str]) -> Model:
        return model.with_inputs([name for name in self._switches(inputs) if name not in model.variables])

    def _adjusted(self, model: Model, states: Mapping[str, StateTable]) -> tuple[Model, list[Problem]]:
        """A ready-made model, with what the site says about its states and parameters."""
        problems, changes = [], {}
        for section, tables, group in (
            ("states", states, model.states),
            ("parameters", self.parameters, model.parameters),
        ):
            known = {variable.name: variable for variable in group}
            for name, table in tables.items():
                if name in known:
                    changes[name] = table.attributes()
                    problems += _relabelled(f"{section}.{name}.unit", known[name], table.unit)
                else:
                    message = f"is not among the model's {section}; {suggestion(name, known)}"
                    problems.append((f"{section}.{name}", message))
        return model.changed(changes), problems

    def _with_units(self, model: Model, problems: list[Problem]) -> Model:
        """The last step, which raises the problems of all."""
        known = model.variables
        for name, unit in self.units.items():
            if name in known:
                problems += _relabelled(f"units.{name}", known[name], unit)
            else:
                problems.append(
                    (f"units.{name}", f"is not a variable of the model; {suggestion(name, known)}")
                )
        model = model.changed({name: {"unit": unit} for name, unit in self.units.items()})
        problems += self._faulty_constraints(model)
        if problems:
            raise ModelError(problems, model)
        return replace(model, constraints=tuple(self.constraints.values()))

    def _faulty_constraints(self, model: Model) -> Iterator[Problem]:
        if not self.constraints:
            return
        symbols = {name: ca.SX.sym(name) for name in model.variables}
        fixed = {*(v.name for v in model.inputs), *(p.name for p in model.parameters if not p.estimated)}
        for name, formula in self.constraints.items():
            try:
                if any({s.name() for s in ca.symvar(e)} <= fixed for e in excesses(formula, symbols)):
                    raise FormulaError(
                        "limits nothing that is estimated; remove it, or give the input a `range`"
                    )
            except FormulaError as error:
                yield f"constraints.{name}", str(error)


class FeedingBlendingTable(_ModelTable):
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


class GasifierTable(_ModelTable):
    """The library's [stand-in gasifier](models.md#the-stand-in-gasifier), for trying estimators."""

    kind: Literal["gasifier"]
    states: dict[Name, StateTable] = {}

    def build(self, inputs: list[str]) -> Model:
        from estimators.models.gasifier import gasifier

        return self._with_units(*self._adjusted(self._with_switches(gasifier(), inputs), self.states))


class EquationsTable(_ModelTable):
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
        problems = _startless(states, parameters)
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


class PyomoTable(_ModelTable):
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
        problems += _startless(model.states, model.parameters)
        return self._with_units(model, problems), hashlib.sha256(content).hexdigest()


ModelTable = Annotated[
    FeedingBlendingTable | EquationsTable | PyomoTable | GasifierTable, Field(discriminator="kind")
]


def _startless(states: Sequence[Variable], parameters: Sequence[Variable]) -> list[Problem]:
    return [
        (f"{section}.{variable.name}", f"has nothing to start from; give `{key}` or `start_from`")
        for section, key, group in (("states", "initial", states), ("parameters", "value", parameters))
        for variable in group
        if variable.value is None and variable.start_from is None
    ]


def _relabelled(key: str, variable: Variable, unit: str | None) -> list[Problem]:
    """Another label would not change the equations, so every tag would be converted wrongly."""
    if unit is None or variable.unit in ("", unit):
        return []
    return [(key, f"is {variable.unit!r} in the model; remove this, and give the tag's own table a `unit`")]
