"""A stand-in for the top of an entrained-flow gasifier: one-dimensional, stiff, and with 239 states.

Its sizes and time scales follow a pilot plant's, from microseconds for the flame to minutes for the slag.
Its kinetics are invented, so it serves to try estimators and nothing else.
"""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from estimators.interface import Array, Expression
from estimators.models.model import Model, ModelBuilder, Variable

NODES = 14
_FEED = {  # mole fractions, and char per mole of gas
    **{"H2": 0.1883, "O2": 0.4156, "CH4": 0.004, "CO": 0.0085, "H2O": 0.2166, "C2H6": 0.0024, "CO2": 0.0002},
    **{"tar": 0.0029, "SO2": 0.0, "COS": 0.0, "H2S": 0.0061, "N2": 0.1545, "char": 0.9},
}
_INLET = _FEED | {"Tg": 461.9}
_FLOW = 20.0  # cells a second, at full load
_RECYCLED = 0.15  # of the flow, from the last node through a stirred zone to the first
_ROOM = 400.0  # K, behind the wall
_SLAG = 1.0  # mm
_START_SIGMA, _NOISE = 0.1, 0.02 / 60**0.5  # of the steady value; 2 % a minute
_TRACE = 1e-4  # the size of a species that is used up


def gasifier() -> Model:
    """`load` is the feed as a share of the usual. Node 1 is at the burner."""
    builder = ModelBuilder()
    load = builder.input(Variable("load", value=1.0, bounds=(0.3, 1.2)))
    follows = builder.parameter(Variable("velocity_share", value=1.0))  # how far the gas's speed follows load
    flow = _FLOW * (1 + follows * (load - 1))
    units = {"Tg": "K", "Tw": "K", "slag": "mm"}

    def cell(label: object, names: list[str]) -> dict[str, Expression]:
        return {n: builder.state(Variable(f"{n}_{label}", units.get(n, ""))) for n in names}

    nodes = [cell(number, [*_INLET, "Tw", "slag"]) for number in range(1, NODES + 1)]
    zone = cell("zone", [*_INLET, "Tw"])
    mixed = {name: (1 - _RECYCLED) * _INLET[name] + _RECYCLED * zone[name] for name in _INLET}
    for index, node in enumerate(nodes):
        above, below = nodes[max(index - 1, 0)], nodes[min(index + 1, NODES - 1)]
        rates = _gas_and_wall(node, above if index else mixed, flow, node["slag"])
        rates["Tw"] += (above["Tw"] + below["Tw"] - 2 * node["Tw"]) / 100
        rates["slag"] = (load * node["char"] + bool(index) * 0.5 * _run_off(above) - _run_off(node)) / 1200
        builder.rates |= {f"{name}_{index + 1}": rate for name, rate in rates.items()}
    rates = _gas_and_wall(zone, nodes[-1], _RECYCLED * flow, _SLAG)
    builder.rates |= {f"{name}_zone": rate for name, rate in rates.items()}
    model = builder.build(["Tw_2", "slag_4", f"slag_{NODES}", f"CO_{NODES}", f"H2_{NODES}"])
    return replace(model, stiffness_bounded=True).changed(
        {
            state.name: {"value": value, "sigma": _START_SIGMA * size, "noise": _NOISE * size}
            | {"bounds": (0.0, np.inf)}
            for state, value in zip(model.states, _steady(model).tolist(), strict=True)
            for size in [max(value, _TRACE)]
        }
    )


def _run_off(node: Mapping[str, Expression]) -> Expression:
    """Hot slag is thinner."""
    return ca.exp(2 - 3000 / node["Tw"]) * (node["slag"] / _SLAG) ** 2


def _gas_and_wall(
    x: Mapping[str, Expression], upstream: Mapping[str, Expression], flow: Expression, slag: Expression
) -> dict[str, Expression]:
    hot = x["Tg"] / 2000
    # The rate per second, the heat in K per unit, and what is made or used.
    reactions: list[tuple[Expression, float, dict[str, float]]] = [
        (1.2e5 * x["H2"] * x["O2"] / _FEED["O2"] * 2, 3600, {"H2": -1, "O2": -0.5, "H2O": 1}),
        (2e3 * x["CH4"] * x["O2"], 7000, {"CH4": -1, "O2": -1.5, "CO": 1, "H2O": 2}),
        (1e3 * x["C2H6"] * x["O2"], 9000, {"C2H6": -1, "O2": -2.5, "CO": 2, "H2O": 3}),
        (60 * x["char"] * x["O2"], 3000, {"char": -1, "O2": -0.6, "CO": 0.8, "CO2": 0.2}),
        (6 * hot**2 * x["char"] * x["H2O"], -3000, {"char": -1, "H2O": -1, "CO": 1, "H2": 1}),
        (3 * hot**2 * x["char"] * x["CO2"], -3500, {"char": -1, "CO2": -1, "CO": 2}),
        (30 * hot * x["tar"], -500, {"tar": -1, "CO": 2, "H2": 1}),
        (200 * x["H2S"] * x["O2"], 6000, {"H2S": -1, "O2": -1.5, "SO2": 1, "H2O": 1}),
        (50 * x["SO2"] * x["H2"], 2000, {"SO2": -1, "H2": -3, "H2S": 1, "H2O": 2}),
        (2 * x["H2S"] * x["CO2"] - 5 * x["COS"] * x["H2O"], -300, {"H2S": -1, "CO2": -1, "COS": 1, "H2O": 1}),
    ]
    rates = {name: flow * (upstream[name] - x[name]) for name in _INLET}
    for rate, heat, changes in reactions:
        rates["Tg"] += heat * rate
        for name, count in changes.items():
            rates[name] += count * rate
    through_slag = (x["Tg"] - x["Tw"]) / (1 + 0.5 * slag / _SLAG)
    rates["Tg"] -= 3 * through_slag
    return rates | {"Tw": through_slag / 80 - (x["Tw"] - _ROOM) / 900}


def _steady(model: Model) -> Array:
    """At full load, by implicit Euler steps that grow longer."""
    x = ca.SX.sym("x", len(model.states))
    rate = model.equations(x, [], 1.0, 1.0)[0]
    both = ca.Function("both", [x], [rate, ca.jacobian(rate, x)])
    guesses = _FEED | {"O2": 0.0, "Tg": 1500.0, "Tw": 1400.0, "slag": _SLAG}
    state = np.array([guesses[variable.name.rpartition("_")[0]] for variable in model.states])
    for seconds in np.geomspace(1e-3, 1e7, 40):
        rates, slopes = both(state)
        step = np.linalg.solve(np.eye(len(state)) / seconds - slopes.sparse().toarray(), rates.full().ravel())
        state = np.maximum(state + step, 0.0)
    return state
