"""A model from formulas typed as text."""

import graphlib
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from estimators.interface import Expression
from estimators.models.delays import Delays
from estimators.models.expressions import FUNCTIONS, FormulaError, Function, names_in, parse
from estimators.models.model import Model, ModelBuilder, ModelError, Variable

STATIC = "static.state"


class Equation(NamedTuple):
    variable: Variable
    formula: str
    key: str
    """Where the user wrote it, for messages."""
    size: int = 1
    """Above 1 it is a vector. Its elements are `<name>_1` and so on, and the formula has their number as
    `i`."""

    def elements(self) -> list[Variable]:
        numbers = range(1, self.size + 1)
        return (
            [replace(self.variable, name=f"{self.variable.name}_{i}") for i in numbers]
            if self.size > 1
            else [self.variable]
        )


def from_equations(
    *,
    rates: Sequence[Equation],
    definitions: Sequence[Equation] = (),
    residuals: Sequence[Equation] = (),
    inputs: Sequence[Variable] = (),
    parameters: Sequence[Variable] = (),
    outputs: Sequence[str] = (),
    tables: Mapping[str, Function] | None = None,
    period: float = 1.0,
    time_unit: float = 1.0,
) -> Model:
    """Build a model, or raise a `ModelError` that lists every faulty formula.

    `rates` give each state's derivative, `definitions` a derived variable's value (in any order), and
    `residuals` an expression that an algebraic variable makes zero. A derivative is per `time_unit` seconds.
    For a state that is discrete in time, the formula is its value a `period` later.
    """
    builder, problems = ModelBuilder(), list[tuple[str, str]]()
    delays, vectors = Delays(builder, period), dict[str, Expression]()
    functions = FUNCTIONS | {
        "delay": Function(delays.delay, 2, 3),
        "transport": Function(lambda x, speed, *rest: delays.transport(x, speed / time_unit, *rest), 3, 4),
        **(tables or {}),
    }

    def parsed(equation: Equation) -> list[Expression]:
        """For each element."""
        try:
            known = ChainMap(vectors, builder.expressions, {"period": ca.SX(period)})
            scopes = [known.new_child({"i": ca.SX(i + 1)}) for i in range(equation.size)]
            return [
                parse(equation.formula, scope if equation.size > 1 else known, functions) for scope in scopes
            ]
        except FormulaError as error:
            problems.append((equation.key, str(error)))
            return [stand_in] * equation.size  # which lets the rest be checked

    def declare(equation: Equation, elements: list[Expression]) -> None:
        if equation.size > 1:
            if equation.variable.name in builder.expressions.keys() | vectors.keys():
                raise ModelError(
                    [(equation.key, f"two variables are named {equation.variable.name!r}; rename one")]
                )
            vectors[equation.variable.name] = ca.vertcat(*elements)

    for variable in inputs:
        builder.input(variable)
    for variable in parameters:
        builder.parameter(variable)
    for group, add in ((rates, builder.state), (residuals, builder.algebraic)):
        for equation in group:
            declare(equation, list(map(add, equation.elements())))
    if not rates:  # the estimators need a state, though nothing depends on it
        builder.rates[STATIC] = 0 * builder.state(Variable(STATIC, value=0.0, sigma=0.0))
    stand_in = builder.expressions[rates[0].elements()[0].name if rates else STATIC]
    unknowns = [builder.expressions[one.name] for equation in residuals for one in equation.elements()]
    for equation in _in_order_of_use(definitions):
        declare(equation, list(map(builder.derive, equation.elements(), parsed(equation))))
    for equation in rates:
        for state, value in zip(equation.elements(), parsed(equation), strict=True):
            discrete = state.timing != "continuous"
            builder.rates[state.name] = (
                value - builder.expressions[state.name] if discrete else value / time_unit
            )
    for equation in residuals:
        builder.residuals |= zip((one.name for one in equation.elements()), parsed(equation), strict=True)

    if unknowns and not problems:
        pattern = ca.jacobian_sparsity(ca.vertcat(*builder.residuals.values()), ca.vertcat(*unknowns))
        if ca.sprank(pattern) < len(unknowns):
            remedy = "the `zero` equations do not determine their variables; each must appear in one"
            problems.append((residuals[0].key, remedy))
    model = replace(builder.build(outputs), memory=delays.longest)
    if problems:
        raise ModelError(problems, model)
    return model


def _in_order_of_use(definitions: Sequence[Equation]) -> list[Equation]:
    by_name = {equation.variable.name: equation for equation in definitions}
    if len(by_name) < len(definitions):
        twice = next(e for e in definitions if by_name[e.variable.name] is not e)
        raise ModelError([(twice.key, f"two variables are named {twice.variable.name!r}; rename one")])
    owner = {one.name: name for name, e in by_name.items() for one in (e.variable, *e.elements())}
    uses = {
        name: sorted({owner[n] for n in names_in(e.formula) & owner.keys()}) for name, e in by_name.items()
    }
    try:
        return [by_name[name] for name in graphlib.TopologicalSorter(uses).static_order()]
    except graphlib.CycleError as error:
        loop = error.args[1]
        message = f"is defined by itself ({' -> '.join(loop)}); write one of these as a `zero` equation"
        raise ModelError([(by_name[loop[0]].key, message)]) from None
