"""Equation 11 of Liu et al. (2018) as a Pyomo.DAE model, for any of our models.

    minimise    Σ loss((y[k] - h(x(k))) / sigma)  +  ½ Σ ((x(k) - previous[k]) / delta[k])²
    subject to  the model's equations without any disturbance, and its bounds

Time counts samples, and each is one finite element with three Radau points. States are divided by their
typical sizes. The data are variables too, so that they survive the way through an .nl file.
"""

import math
from typing import Any

import casadi as ca
import pyomo.environ as pyomo
from pyomo import dae

from estimators.collocation.translation import Translation
from estimators.losses import Loss
from estimators.models.system import System

POINTS_PER_SAMPLE = 3
DATA = ("elapsed", "mean_inputs", "inputs", "readings", "precision", "previous", "regularisation")
"""Each is indexed by sample and position. `regularisation` is 1/delta, and `precision` 1/sigma."""


def formulate(system: System, loss: Loss, horizon: int) -> Any:
    states, samples = range(len(system.states)), range(horizon + 1)
    algebraics, inputs, sensors = (
        range(len(group)) for group in (system.model.algebraics, system.model.inputs, system.sensors)
    )
    scale = system.scale.tolist()
    m = pyomo.ConcreteModel("moving horizon estimation")
    m.time = dae.ContinuousSet(initialize=samples)
    m.state = pyomo.Var(
        m.time, states, bounds=lambda _, t, i: [b / scale[i] for b in system.states[i].bounds]
    )
    m.slope = dae.DerivativeVar(m.state, wrt=m.time)
    m.algebraic = pyomo.Var(m.time, algebraics)
    m.sampled_algebraic = pyomo.Var(samples, algebraics)  # they jump with the inputs
    for name, positions in zip(DATA, ([0], inputs, inputs, sensors, sensors, states, states), strict=True):
        m.add_component(name, pyomo.Var(samples, positions))
    pyomo.TransformationFactory("dae.collocation").apply_to(
        m, nfe=horizon, ncp=POINTS_PER_SAMPLE, scheme="LAGRANGE-RADAU"
    )

    m.shared, m.equations = pyomo.Expression(pyomo.Any), pyomo.ConstraintList()
    moving, sampled = (Translation(function, m.shared) for function in _equations(system))
    residual = ca.SX.sym("residual")
    penalty = Translation(ca.Function("loss", [residual], [loss.penalty_and_weight(residual)[0]]), m.shared)

    def state_at(time: float) -> list[Any]:
        return [scale[i] * m.state[time, i] for i in states]

    for time in list(m.time)[1:]:
        k = math.ceil(time)
        rates, mismatches = moving(
            state_at(time), [m.algebraic[time, j] for j in algebraics], [m.mean_inputs[k, j] for j in inputs]
        )
        for i in states:
            m.equations.add(m.slope[time, i] == m.elapsed[k, 0] * rates[i] / scale[i])
        for mismatch in mismatches:
            m.equations.add(mismatch == 0)

    terms = []
    for k in samples:
        state = state_at(k)
        expected, mismatches = sampled(
            state, [m.sampled_algebraic[k, j] for j in algebraics], [m.inputs[k, j] for j in inputs]
        )
        for mismatch in mismatches:
            m.equations.add(mismatch == 0)
        terms += [penalty([(m.readings[k, j] - expected[j]) * m.precision[k, j]])[0][0] for j in sensors]
        terms += [((state[i] - m.previous[k, i]) * m.regularisation[k, i]) ** 2 / 2 for i in states]
    m.cost = pyomo.Objective(expr=pyomo.quicksum(terms))
    return m


def _equations(system: System) -> tuple[ca.Function, ca.Function]:
    """Functions of (x, z, u): the rates, and the measured variables; each with the algebraic residuals."""
    arguments = system.equations.sx_in()
    rates, mismatches, variables = system.equations(*arguments)
    measured = system.readings_of(arguments[0], variables)
    moving, sampled = ([ca.densify(values), ca.densify(mismatches)] for values in (rates, measured))
    return ca.Function("moving", arguments, moving), ca.Function("sampled", arguments, sampled)
