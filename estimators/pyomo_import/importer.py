"""Gives each quantity of a Pyomo.DAE model its role, and builds the `Model`."""

import contextlib
import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyomo
from pyomo import dae

from estimators.interface import Expression
from estimators.models.expressions import suggestion
from estimators.models.model import Model, ModelBuilder, ModelError, Variable
from estimators.pyomo_import import survey
from estimators.pyomo_import.elimination import Balance, eliminate, substituted
from estimators.pyomo_import.members import Series, Unsupported, series_of
from estimators.pyomo_import.script import model_in, users_code
from estimators.pyomo_import.translation import Translated, Translator

_MOST_QUANTITIES = 5000


class Roles(NamedTuple):
    """What the site file says."""

    inputs: Collection[str]
    parameters: Collection[str]
    time_unit: float
    """In seconds."""


def import_model(source: str, filename: str, name: str | None, roles: Roles) -> Model:
    """Runs `source`. Raises a `ModelError` that names each thing that cannot be taken."""
    faults: list[str] = []
    with users_code(filename):
        model = model_in(source, filename, name)
        try:
            faults += survey.refusals(model)
            clock = survey.clock_of(model)
            if not faults and (built := _Import(model, clock, roles, faults).build()):
                return built
        except Unsupported as error:
            faults.append(str(error))
    raise ModelError([("file", f"{filename}: {fault}") for fault in dict.fromkeys(faults)])


class _Import:
    def __init__(self, model: Any, clock: Any, roles: Roles, faults: list[str]) -> None:
        self._model, self._clock, self._roles, self._faults = model, clock, roles, faults
        # Judged before there are more times, as the members for those are neither fixed nor deactivated.
        self._given = {series.name: series for series in self._quantities()}
        self._fixed = {name for name, series in self._given.items() if _is_constant(series)}
        self._active = {series.name for series in series_of(model, pyomo.Constraint, clock)}
        self._symbols = {name: ca.SX.sym(name) for name in self._given}
        self._rates = self._states()
        self._check_roles()
        self._initial: dict[str, float] = {}

    def build(self) -> Model | None:
        if self._faults:
            return None
        survey.add_moments(self._model, self._clock)
        quantities = self._quantities()
        for series in quantities:
            if series.name in self._fixed - {*self._roles.inputs, *self._roles.parameters, *self._rates}:
                known = series if series.component.ctype is pyomo.Param else self._given[series.name]
                if len(set(_values(known))) > 1:
                    what = f"{series.component.ctype.__name__} {series.name} changes with time"
                    self._faults.append(f"{what}; read it from a tag, as [inputs.{series.name}]")
        self._translate = Translator(
            {
                id(member): (self._symbols[series.name], moment)
                for series in quantities
                for moment, member in series.members.items()
                if series.name in self._symbols
            }
        )
        balances, formulas = self._balances(), self._formulas()
        return None if self._faults else self._assembled(balances, formulas)

    def _quantities(self) -> list[Series]:
        found = series_of(self._model, (pyomo.Var, dae.DerivativeVar), self._clock)
        found += series_of(self._model, pyomo.Param, self._clock)
        if len(found) > _MOST_QUANTITIES:
            raise Unsupported(f"has {len(found)} variables and parameters; keep to {_MOST_QUANTITIES}")
        for name, count in Counter(series.name for series in found).items():
            if count > 1:
                raise Unsupported(f"two components would both be named {name}; rename one")
        return found

    def _states(self) -> dict[str, str]:
        """The name of each state's derivative."""
        names = {id(series.first): name for name, series in self._given.items()}
        return {
            names[id(series.component.get_state_var()[series.first.index()])]: name
            for name, series in self._given.items()
            if isinstance(series.component, dae.DerivativeVar)
        }

    def _check_roles(self) -> None:
        named, faults = {*self._roles.inputs, *self._roles.parameters}, self._faults
        for name in sorted(named - self._given.keys()):
            if not getattr(self._model.component(name), "mutable", True):
                faults.append(f"Param {name} is built into the equations; declare it with mutable=True")
            elif name in self._roles.inputs:
                faults.append(f"has no Var or Param for inputs.{name}; {suggestion(name, self._given)}")
        for name, series in self._given.items():
            kind = f"{series.component.ctype.__name__} {name}"
            if not series.usable_name:
                faults.append(f"{kind} has no usable name; keep to 64 letters, digits and underscores")
            if name in self._rates or name in self._rates.values():
                later = [m for moment, m in series.members.items() if moment != self._clock.first()]
                if name in self._roles.inputs:
                    faults.append(f"{kind} is a state or a derivative, so it is no input; make it a sensor")
                elif name not in self._rates and series.first.fixed:
                    faults.append(f"{kind} is fixed; free it, and give the state an `initial` value")
                elif any(member.fixed for member in later):
                    faults.append(f"{kind} is fixed after the first time; fix only a state's initial value")
            discrete = series.first.is_variable_type() and not series.first.is_continuous()
            if discrete and name not in self._fixed and name not in self._roles.inputs:
                faults.append(f"{kind} is integer or binary; make it an input, or fix it")

    @contextlib.contextmanager
    def _about(self, kind: str, series: Series) -> Iterator[None]:
        try:
            yield
        except Unsupported as error:
            self._faults.append(f"{kind} {series.component.name} {error}")

    def _balances(self) -> list[Balance]:
        balances = []
        for series in series_of(self._model, pyomo.Constraint, self._clock):
            with self._about("Constraint", series):
                if series.name not in self._active and not all(m.active for m in series.component.values()):
                    continue
                if not all(member.equality for member in series.members.values()):
                    raise Unsupported("is an inequality; give the state bounds instead, or deactivate it")
                forms = {t: self._translate(m.body - m.upper) for t, m in series.members.items()}
                first = next(iter(forms.values()))
                at_the_start = first.moments == {self._clock.first()}
                if len(forms) > 1 or not at_the_start:
                    form = self._at_all_times(forms)
                    balances.append(Balance(series.name, form.expression, form.compared))
                    at_the_start &= str(first.expression) != str(form.expression)
                if at_the_start:
                    self._note_initial(first.expression)
        return balances

    def _formulas(self) -> dict[str, Expression]:
        formulas = {}
        for series in series_of(self._model, pyomo.Expression, self._clock):
            # One that is not indexed by time may be part of an objective, which is of no concern here.
            with self._about("Expression", series) if series.timed else contextlib.suppress(Unsupported):
                form = self._at_all_times({t: self._translate(m) for t, m in series.members.items()})
                if series.usable_name:
                    formulas[series.name] = form.expression
        return formulas

    def _at_all_times(self, forms: dict[float | None, Translated]) -> Translated:
        """The one form that it has at every time. Its rule may skip the first and the last."""
        if None in forms and forms[None].moments:
            raise Unsupported("holds at single times; index it by the ContinuousSet, or deactivate it")
        if any(form.moments - {moment} for moment, form in forms.items()):
            raise Unsupported("links different times, as a delay does; model that with states")
        inner = [form for moment, form in forms.items() if moment != self._clock.first()]
        missing = None not in forms and set(list(self._clock)[1:-1]) - forms.keys()
        if missing or len({str(form.expression) for form in inner}) > 1:
            raise Unsupported("depends on the time itself; read what changes from a tag, as an input")
        return inner[-1]

    def _note_initial(self, residual: Expression) -> None:
        constants = {n: ca.SX(v) for n in self._fixed if (v := _values(self._given[n])[0]) is not None}
        residual = substituted(residual, constants)
        symbols = ca.symvar(residual)
        plain = len(symbols) == 1 and symbols[0].name() not in self._rates.values()
        if not plain or not (slope := ca.jacobian(residual, symbols[0])).is_constant():
            raise Unsupported(
                "is an initial condition that is no plain value; deactivate it, and use `initial` in the site"
            )
        self._initial[symbols[0].name()] = float(-ca.substitute(residual, symbols[0], 0) / slope)

    def _assembled(self, balances: list[Balance], formulas: dict[str, Expression]) -> Model:
        everything = ca.vertcat(ca.SX(0, 1), *(b.residual for b in balances), *formulas.values())
        used = {symbol.name() for symbol in ca.symvar(everything)}
        rates = {s: rate for s, rate in self._rates.items() if s in used or rate in used}
        if not rates:
            raise Unsupported("has no state; add a DerivativeVar, and a Constraint that gives it")
        timeless = [{s.name() for s in ca.symvar(balance.residual)} for balance in balances]
        solvable = set().union(*(n for n in timeless if not any(self._given[name].timed for name in n)))

        builder, unknowns, ours = ModelBuilder(), {}, {}
        for name, series in self._given.items():
            if name in rates:
                ours[name] = builder.state(self._variable(name))
            elif name in self._roles.inputs:  # its bounds are an optimiser's, and no test of a reading
                ours[name] = builder.input(replace(self._variable(name), bounds=Variable.bounds))
            elif name in rates.values():
                unknowns[name] = self._symbols[name]
            elif name in used:
                free = not series.timed and name not in solvable
                if name in self._fixed or name in self._roles.parameters or free:
                    ours[name] = builder.parameter(self._variable(name))
                else:
                    unknowns[name] = self._symbols[name]

        explicit, implicit = eliminate(balances, unknowns, set(rates.values()))
        ours |= {name: builder.algebraic(self._variable(name)) for name in implicit}
        ours |= {name: substituted(formula, ours) for name, formula in explicit.items()}
        builder.residuals = {name: substituted(residual, ours) for name, residual in implicit.items()}
        builder.rates = {state: ours[rate] / self._roles.time_unit for state, rate in rates.items()}
        for name in explicit:
            builder.derive(replace(self._variable(name), value=None), ours[name])
        for name, formula in formulas.items():
            builder.derive(Variable(name), substituted(formula, ours))
        return builder.build(())

    def _variable(self, name: str) -> Variable:
        series = self._given[name]
        value = self._initial.get(name, _values(series)[0])
        lower, upper = series.last.bounds if series.last.is_variable_type() else (None, None)
        bounds = (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
        units = series.component.get_units()
        return Variable(name, "" if units is None else str(units).replace("**", "^"), value, bounds)


def _values(series: Series) -> list[float | None]:
    """None where there is no number, which the site file may then give."""
    values = (member(exception=False) for member in series.members.values())
    return [float(value) if isinstance(value, numbers.Real) else None for value in values]


def _is_constant(series: Series) -> bool:
    return all(member.is_fixed() for member in series.members.values())
