"""A model from formulas typed as text."""

import graphlib
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from estimators.interface import Expression
from estimators.models.expressions import FormulaError, names_in, parse
from estimators.models.model import Model, ModelBuilder, ModelError, Variable


class Equation(NamedTuple):
    variable: Variable
    formula: str
    key: str
    """Where the user wrote it, for messages."""


def from_equations(
    *,
    rates: Sequence[Equation],
    definitions: Sequence[Equation] = (),
    residuals: Sequence[Equation] = (),
    inputs: Sequence[Variable] = (),
    parameters: Sequence[Variable] = (),
    outputs: Sequence[str] = (),
) -> Model:
    """Build a model, or raise a `ModelError` that lists every faulty formula.

    `rates` give each state's derivative, `definitions` a derived variable's value (in any order), and
    `residuals` an expression that an algebraic variable makes zero.
    """
    builder = ModelBuilder()
    problems: list[tuple[str, str]] = []

    def parsed(equation: Equation) -> Expression:
        try:
            return parse(equation.formula, builder.expressions)
        except FormulaError as error:
            problems.append((equation.key, str(error)))
            return builder.expressions[rates[0].variable.name]  # any stand-in lets the rest be checked

    for variable in inputs:
        builder.input(variable)
    for variable in parameters:
        builder.parameter(variable)
    for equation in rates:
        builder.state(equation.variable)
    unknowns = [builder.algebraic(equation.variable) for equation in residuals]
    for equation in _in_order_of_use(definitions):
        builder.derive(equation.variable, parsed(equation))
    builder.rates = {equation.variable.name: parsed(equation) for equation in rates}
    builder.residuals = {equation.variable.name: parsed(equation) for equation in residuals}

    if unknowns and not problems:
        pattern = ca.jacobian_sparsity(ca.vertcat(*builder.residuals.values()), ca.vertcat(*unknowns))
        if ca.sprank(pattern) < len(unknowns):
            remedy = "the `zero` equations do not determine their variables; each must appear in one"
            problems.append((residuals[0].key, remedy))
    model = builder.build(outputs)
    if problems:
        raise ModelError(problems, model)
    return model


def _in_order_of_use(definitions: Sequence[Equation]) -> list[Equation]:
    by_name = {equation.variable.name: equation for equation in definitions}
    if len(by_name) < len(definitions):
        twice = next(e for e in definitions if by_name[e.variable.name] is not e)
        raise ModelError([(twice.key, f"two variables are named {twice.variable.name!r}; rename one")])
    uses = {name: sorted(names_in(equation.formula) & by_name.keys()) for name, equation in by_name.items()}
    try:
        return [by_name[name] for name in graphlib.TopologicalSorter(uses).static_order()]
    except graphlib.CycleError as error:
        loop = error.args[1]
        message = f"is defined by itself ({' -> '.join(loop)}); write one of these as a `zero` equation"
        raise ModelError([(by_name[loop[0]].key, message)]) from None
