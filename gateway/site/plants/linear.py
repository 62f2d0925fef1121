"""Linear models, as matrices or as transfer functions. Each is written out as typed equations."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.models.model import Model, ModelError
from gateway.site.documents import Table
from gateway.site.plants.common import ModelTable, Surroundings, TimeUnit
from gateway.site.plants.equations import EquationsTable, TypedStateTable
from gateway.site.values import Name, NonNegative, Number, Positive, seconds
from gateway.site.variable_schema import ParameterTable, StateTable

Matrix = Annotated[list[Annotated[list[Number], Field(max_length=300)]], Field(max_length=300)]
Names = Annotated[list[Name], Field(max_length=200)]
Coefficients = Annotated[list[Number], Field(min_length=1, max_length=11)]

_TERMS_PER_FORMULA = 30
_CONSTANTS = ("gain", "lag", "lag2", "lead", "delay")


class _LinearTable(ModelTable):
    time_unit: TimeUnit = "s"
    """Of its matrices, its time constants and its dead times."""

    def _typed(self, site: Surroundings, keys: dict[str, Any]) -> Model:
        shared = {key: getattr(self, key) for key in ModelTable.model_fields}
        given = EquationsTable.model_validate({"kind": "equations", "time_unit": self.time_unit} | keys)
        merged = {name: table.model_copy() for name, table in given.parameters.items()}
        for name, table in self.parameters.items():
            merged[name] = ParameterTable(
                **merged.get(name, table).model_dump(exclude_unset=True)
                | table.model_dump(exclude_unset=True)
            )
        return given.model_copy(update=shared | {"kind": "equations", "parameters": merged}).build(site)


class StateSpaceTable(_LinearTable):
    """[Matrices](recipes.md#state-space-matrices): dx/dt = A x + B u and y = C x + D u."""

    kind: Literal["state_space"]
    A: Matrix
    """A row and a column for each of the `states`, in their order in this file."""
    B: Matrix = []
    """A row for each state, and a column for each of the `inputs`."""
    C: Matrix = []
    """A row for each of the `outputs`, and a column for each state."""
    D: Matrix = []
    """A row for each output, and a column for each input. Default: zero."""
    inputs: Names | None = None
    """In the order of the columns. Default: those of `[inputs]`, in their order."""
    outputs: Names = []
    """In the order of the rows."""
    discrete: bool = False
    """A x + B u is then the state one period later."""
    states: Annotated[dict[Name, StateTable], Field(min_length=1, max_length=300)]

    def build(self, site: Surroundings) -> Model:
        states, inputs = list(self.states), site.inputs if self.inputs is None else self.inputs
        problems = [
            ("inputs", f"{name!r} has no table [inputs.{name}]; add it")
            for name in inputs
            if name not in site.inputs
        ]
        for key, rows, columns in (
            ("A", states, states),
            ("B", states, inputs),
            ("C", self.outputs, states),
            ("D", self.outputs, inputs),
        ):
            matrix = getattr(self, key)
            optional = not matrix and (key == "D" or not columns)
            if not optional and [len(row) for row in matrix] != [len(columns)] * len(rows):
                problems.append(
                    (key, f"needs {len(rows)} rows of {len(columns)} numbers, for {', '.join(columns)[:200]}")
                )
        for name, table in self.states.items():
            if not {"sigma", "noise"} <= table.model_fields_set:
                problems.append(
                    (f"states.{name}", "needs a `sigma` for its start and a `noise` per root second")
                )
        if problems:
            raise ModelError(problems)
        parts: dict[str, str] = {}

        def formula(name: str, row: int, first: list[list[float]], second: list[list[float]]) -> str:
            """A long row is summed in parts, as a formula's length is limited."""
            weights = [*first[row], *(second[row] if second else [0.0] * len(inputs))]
            terms = [
                f"{weight!r}*{n}" for weight, n in zip(weights, [*states, *inputs], strict=True) if weight
            ]
            chunks = [
                " + ".join(terms[at : at + _TERMS_PER_FORMULA])
                for at in range(0, len(terms), _TERMS_PER_FORMULA)
            ]
            named = {f"_{name[:50]}_{row}_{number}": chunk for number, chunk in enumerate(chunks[1:])}
            parts.update(named)
            return " + ".join([*chunks[:1], *named]) or "0"

        law = "next" if self.discrete else "rate"
        typed = {
            name: TypedStateTable.model_validate(
                {"initial": 0.0}
                | table.model_dump(exclude_unset=True)
                | {law: formula(name, row, self.A, self.B)}
            )
            for row, (name, table) in enumerate(self.states.items())
        }
        outputs = {name: formula(name, row, self.C, self.D) for row, name in enumerate(self.outputs)}
        return self._typed(site, {"states": typed, "outputs": outputs, "algebraics": parts})


class ResponseTable(Table):
    """How an output follows one input: gain (lead s + 1) / ((lag s + 1)(lag2 s + 1)), after its dead time.
    Each of these that is given is a parameter, such as `y_u_gain`, which may be fitted or estimated."""

    gain: Number = 1.0
    """The change of the output for a unit change of the input."""
    lag: Positive | None = None
    """A time constant."""
    lag2: Positive | None = None
    """A second one."""
    lead: Number | None = None
    """The time constant of a zero, which is negative for an inverse response."""
    delay: NonNegative | None = None
    """The dead time."""
    numerator: Coefficients = [1.0]
    """With `denominator`: a further factor, as polynomials in s with the highest power first."""
    denominator: Coefficients = [1.0]
    """Ending in 0, it makes an integrator."""

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if not self.denominator[0] or len(self.numerator) > len(self.denominator):
            raise ValueError("needs a `denominator` that begins with no 0 and is as long as the `numerator`")
        if self.lead is not None and self.lag is None:
            raise ValueError("has a `lead` without a `lag`; add one")
        return self


class LinearOutputTable(Table):
    """An output is its offset plus its responses to the inputs' distance from their `nominal` values."""

    offset: Number = 0.0
    """Its value at the nominal inputs. This is estimated, as the state `<output>_offset`."""
    sigma: NonNegative
    """The standard deviation of the offset at the start."""
    noise: NonNegative
    """What the offset gains per root second, which stands for all unmeasured disturbances."""
    inputs: Annotated[dict[Name, ResponseTable], Field(max_length=200)] = {}


class TransferFunctionsTable(_LinearTable):
    """[Transfer functions with dead time](recipes.md#transfer-functions). They start at rest."""

    kind: Literal["transfer_functions"]
    outputs: Annotated[
        dict[Annotated[Name, Field(max_length=24)], LinearOutputTable], Field(min_length=1, max_length=100)
    ]

    def build(self, site: Surroundings) -> Model:
        keys: dict[str, dict[str, Any]] = {"states": {}, "outputs": {}, "parameters": {}, "algebraics": {}}
        copies: dict[str, str] = {}
        for output, table in self.outputs.items():
            offset = {"rate": "0", "initial": table.offset, "sigma": table.sigma, "noise": table.noise}
            keys["states"][f"{output}_offset"], terms = offset, [f"{output}_offset"]
            for source, response in table.inputs.items():
                if source not in site.inputs:
                    raise ModelError(
                        [(f"outputs.{output}.inputs.{source}", f"has no table [inputs.{source}]; add it")]
                    )
                signal = f"({source} - {site.nominal.get(source, 0.0)!r})"
                terms.append(self._realise(f"{output}_{source[:24]}", signal, response, keys, copies))
            keys["outputs"][output] = " + ".join(terms)
        return self._typed(site, keys).changed(
            {state: {"value": None, "copies": at} for state, at in copies.items()}
        )

    def keys_of(self, constant: str) -> tuple[str, ...]:
        for output, table in self.outputs.items():
            for source in table.inputs:
                key = constant.removeprefix(f"{output}_{source[:24]}_")
                if key in _CONSTANTS and constant not in self.parameters:
                    return "outputs", output, "inputs", source, key
        return super().keys_of(constant)

    def noise_keys(self, state: str) -> tuple[str, ...] | None:
        output = state.removesuffix("_offset")
        return ("outputs", output, "noise") if output in self.outputs else None

    def _realise(
        self,
        name: str,
        signal: str,
        response: ResponseTable,
        keys: dict[str, dict[str, Any]],
        copies: dict[str, str],
    ) -> str:
        """Adds its states and parameters to `keys`, and returns its formula."""

        def state(part: str, rate: str, at_rest: str) -> str:
            keys["states"][made := f"{name}_{part}"] = {
                "rate": rate,
                "initial": 0.0,
                "sigma": 0.0,
                "noise": 0.0,
            }
            keys["algebraics"][copies.setdefault(made, f"{made}_rest")] = at_rest
            return made

        keys["parameters"] |= {
            f"{name}_{k}": getattr(response, k) for k in _CONSTANTS if getattr(response, k) is not None
        }
        now = signal
        if response.delay is not None:
            signal = f"delay({signal}, {name}_delay*{seconds(f'1{self.time_unit}')!r})"
        if response.lag2:
            signal = state("x2", f"({signal} - {name}_x2)/{name}_lag2", now)
        if response.lag:
            lagged = state("x1", f"({signal} - {name}_x1)/{name}_lag", now)
            signal = (
                f"({lagged} + {name}_lead/{name}_lag*({signal} - {lagged}))"
                if response.lead is not None
                else lagged
            )
        # The controllable canonical form, with the lowest derivative first.
        poles = np.array(response.denominator[::-1]) / response.denominator[0]
        zeros = (
            np.pad(response.numerator[::-1], (0, len(poles) - len(response.numerator)))
            / response.denominator[0]
        )
        names = [f"{name}_z{order}" for order in range(len(poles) - 1)]
        highest = (
            "("
            + " - ".join([signal, *(f"{a!r}*{z}" for a, z in zip(poles.tolist(), names, strict=False))])
            + ")"
        )
        for order, rate in enumerate([*names[1:], highest][: len(names)]):
            state(f"z{order}", rate, f"{now}/{float(poles[0])!r}" if poles[0] and not order else "0")
        terms = (f"{b!r}*{z}" for b, z in zip(zeros.tolist(), [*names, highest], strict=True) if b)
        return f"{name}_gain*({' + '.join(terms) or '0'})"
