"""A Pyomo.DAE model in a Python file."""

from typing import Annotated, Literal

from pydantic import Field

from estimators.models.model import Model, ModelError
from gateway.errors import BadInput
from gateway.site.encodings import decoded
from gateway.site.plants.common import ModelTable, Surroundings, TimeUnit, startless
from gateway.site.values import FilePath, Name, seconds
from gateway.site.variable_schema import StateTable


class PyomoTable(ModelTable):
    """A [Pyomo.DAE model](models.md#pyomo-models) in a Python file. Each state needs `sigma` and `noise`."""

    kind: Literal["pyomo"]
    file: Annotated[FilePath, Field(examples=["model.py"])]
    """Relative to the site file. It is run as a program, with the daemon's rights."""
    object: Name | None = None
    """The model in that file, or a function without arguments that returns it. Default: the only one."""
    time_unit: Annotated[TimeUnit, Field(examples=["s"])]
    """The unit of the model's ContinuousSet."""
    states: dict[Name, StateTable] = {}

    def build(self, site: Surroundings) -> Model:
        from estimators.pyomo_import.importer import Roles, import_model

        path, inputs = site.folder / self.file, site.inputs
        try:
            source = decoded(path, site.read(self.file))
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
        return self._with_units(model, problems)
