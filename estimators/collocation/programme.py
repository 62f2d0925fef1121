"""Solves a Pyomo model again and again with the IPOPT inside CasADi. Pyomo's own way would write a file and
start a process for each solve, and needs an IPOPT that no wheel supplies.
"""

import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from pyomo.environ import Var
from pyomo.repn.plugins.nl_writer import NLWriter

from estimators.interface import Array, Failure
from estimators.mhe.ipopt import ipopt_options, solved_by


class Programme:
    """The variables named in `data` become parameters. Arrays list a variable's members in sorted order."""

    def __init__(self, model: Any, data: Collection[str], max_iterations: int) -> None:
        builder = ca.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "window.nl")
            with path.open("w") as file:
                written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
            builder.import_nl(str(path))

        self._components = {v.name: [v[key] for key in sorted(v)] for v in model.component_objects(Var)}
        members = [member for members in self._components.values() for member in members]
        position = {id(member): index for index, member in enumerate(members)}
        places = np.array([position[id(member)] for member in written.variables])
        given = np.array([member.parent_component().name in data for member in written.variables])
        self._unknown_places, self._data_places = places[~given], places[given]

        every = ca.SX.sym("variable", len(places))
        imported = ca.Function("imported", [ca.vertcat(*builder.x)], [builder.f, ca.vertcat(*builder.g)])
        cost, constraints = ca.cse(imported.expand()(every))
        unknowns, parameters = (every[np.flatnonzero(chosen).tolist()] for chosen in (~given, given))
        problem = {"x": unknowns, "p": parameters, "f": cost, "g": constraints}
        self._solver = ca.nlpsol("collocation", "ipopt", problem, ipopt_options(max_iterations))
        limits = {"lbx": np.array(builder.x_lb)[~given], "ubx": np.array(builder.x_ub)[~given]}
        limits |= {"lbg": builder.g_lb, "ubg": builder.g_ub}
        self._limits = {name: ca.DM(values) for name, values in limits.items()}
        self.variables, self.constraints = unknowns.numel(), constraints.numel()

    def solve(self, values: Mapping[str, Array]) -> dict[str, Array] | Failure:
        """From the data and a guess of every other variable, to all of them at the minimum."""
        packed = np.concatenate([values[name].ravel() for name in self._components])
        found = solved_by(
            self._solver, x0=packed[self._unknown_places], p=packed[self._data_places], **self._limits
        )
        if isinstance(found, Failure):
            return found
        packed[self._unknown_places] = found["x"].full().ravel()
        pieces = np.split(packed, np.cumsum([len(members) for members in self._components.values()])[:-1])
        return {name: p.reshape(values[name].shape) for name, p in zip(self._components, pieces, strict=True)}
