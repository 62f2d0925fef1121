"""What a Pyomo model is made of, and the components that have no counterpart in a `Model`."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyomo
from pyomo import dae
from pyomo.dae.misc import expand_components

from estimators.pyomo_import.members import Unsupported

_EXTRA_POINTS = (0.001, 0.03, 0.137, 0.291, 0.463, 0.619, 0.853)  # of the time span; no simple ratios
_TAKEN = (pyomo.Var, dae.DerivativeVar, pyomo.Param, pyomo.Expression, pyomo.Constraint, pyomo.Block)
_PASSED_OVER = (
    *(pyomo.Set, pyomo.RangeSet, pyomo.SetOf, dae.ContinuousSet),
    *(pyomo.Objective, pyomo.Suffix, pyomo.BuildAction, pyomo.BuildCheck),
)
_REMEDIES = {
    "Integral": "make it a state whose derivative is the integrand",
    "ExternalFunction": "write its formula in the model",
    "Piecewise": "write it with Expr_if",
    "Arc": "apply the transformation network.expand_arcs",
}


def clock_of(model: Any) -> Any:
    clocks = list(model.component_objects(dae.ContinuousSet, active=True))
    if not clocks:
        raise Unsupported("has no ContinuousSet; add one for time, and a DerivativeVar for each state")
    if len(clocks) > 1:
        raise Unsupported(
            f"ContinuousSet {', '.join(clock.name for clock in clocks)}: only time may be continuous; "
            "write the others as compartments over a plain Set"
        )
    if clocks[0].get_discretization_info():
        raise Unsupported(f"ContinuousSet {clocks[0].name} is discretised; leave out the transformation")
    return clocks[0]


def refusals(model: Any) -> Iterator[str]:
    for component in model.component_objects(active=True):
        kind, name = component.ctype, component.name
        kind = next((k for k in (dae.Integral, pyomo.Piecewise) if isinstance(component, k)), kind)
        if kind not in _TAKEN + _PASSED_OVER and kind.__name__ != "Port":
            remedy = _REMEDIES.get(kind.__name__, "remove it, or write it as equations")
            yield f"{kind.__name__} {name} is not supported; {remedy}"
        elif isinstance(component, dae.DerivativeVar) and len(component.get_continuousset_list()) > 1:
            yield f"DerivativeVar {name} is of second or higher order; make each lower derivative a state"


def add_moments(model: Any, clock: Any) -> None:
    """Have the rules write their equations for more times, which shows those that depend on the time."""
    start, span = clock.first(), clock.last() - clock.first()
    for parameter in model.component_objects(pyomo.Param):
        # Data that were given for the original times only would stop the rules.
        if parameter.is_indexed() and parameter.default() is pyomo.Param.NoValue and len(parameter):
            first = pyomo.value(next(iter(parameter.values())), exception=False)
            parameter.set_default(pyomo.Param.NoValue if first is None else first)
    for share in _EXTRA_POINTS:
        if (moment := start + share * span) not in clock:
            clock.add(moment)
    clock.set_changed(True)
    expand_components(model)
