"""The MHE's own window problem for CasADi + fatrop, set up to be as quick as we can make it.

It gets stage-wise structure, scaled variables, a warm start, a small first barrier, preallocated buffers and
optionally compiled functions. The arrival cost is handed to it, and it computes no covariance.
"""

import time

import casadi as ca
import numpy as np

from estimators.native.buffers import BoundCall


class Fatrop:
    def __init__(self, system, loss, window, deviation, compiled):
        self.window, self.deviation, self.origin = window, deviation, window.states[-1].copy()
        stages, size = window.states.shape
        step, misfit = self._stage_functions(system, loss)
        data = [ca.MX.sym("data", *np.shape(array)[::-1]) for array in self._data()]
        mean, information, mean_inputs, noise, inputs, readings, precision = data

        states = [ca.MX.sym(f"x{k}", size) for k in range(stages)]
        disturbances = [ca.MX.sym(f"w{k}", size) for k in range(stages - 1)]
        cost = ca.bilin(information, states[0] - mean, states[0] - mean) / 2
        unknowns, gaps = [], []
        for k, state in enumerate(states):
            cost += misfit(state, inputs[:, k], readings[:, k], precision[:, k])
            unknowns.append(state)
            if k < stages - 1:
                unknowns.append(disturbances[k])
                cost += ca.sumsqr(disturbances[k]) / 2
                gaps.append(
                    states[k + 1] - step(state, mean_inputs[:, k + 1]) - noise[:, k + 1] * disturbances[k]
                )

        options = {
            "structure_detection": "auto",
            "equality": [True] * (size * (stages - 1)),
            "print_time": False,
            "calc_lam_p": False,
            "fatrop": {"print_level": 0, "tol": 1e-3, "mu_init": 1e-4},
        }
        if compiled:
            options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}
        else:
            options["expand"] = True
        problem = {"x": ca.vertcat(*unknowns), "p": ca.veccat(*data), "f": cost, "g": ca.vertcat(*gaps)}
        solver = ca.nlpsol("peer", "fatrop", problem, options)

        arguments = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        for name, bound, free in (("lbx", system.lower, -np.inf), ("ubx", system.upper, np.inf)):
            arguments[name][:] = np.tile(np.r_[self._scaled(bound), np.full(size, free)], stages)[:-size]
        results = [np.zeros(solver.nnz_out(name)) for name in solver.name_out()]
        self._start, self._parameters, self._found = arguments["x0"], arguments["p"], results[0]
        self._call = BoundCall(solver, list(arguments.values()), results)

    def solve(self, states, disturbances):
        """From these states and unit disturbances. Returns the seconds taken and the newest state."""
        size = states.shape[1]
        self._start[:] = np.hstack([self._scaled(states), disturbances]).ravel()[:-size]
        self._parameters[:] = np.concatenate([array.ravel() for array in self._data()])
        started = time.perf_counter()
        self._call()
        return time.perf_counter() - started, self.origin + self.deviation * self._found[-size:]

    def _scaled(self, states):
        return (states - self.origin) / self.deviation

    def _data(self):
        window = self.window
        return [
            self._scaled(window.arrival_mean),
            np.linalg.inv(window.arrival_covariance / np.outer(self.deviation, self.deviation)),
            window.mean_inputs,
            np.sqrt(window.process_variance) / self.deviation,
            window.inputs,
            window.readings,
            window.precision,
        ]

    def _stage_functions(self, system, loss):
        scaled, inputs = ca.SX.sym("x", len(system.states)), ca.SX.sym("u", len(system.usual_inputs))
        readings, precision = (ca.SX.sym(name, len(system.sensors)) for name in ("y", "precision"))
        state = self.origin + self.deviation * scaled
        after = self._scaled(system.advance(state, inputs, system.period))
        residuals = (readings - system.observation(state, inputs)[0]) * precision
        misfit = ca.sum1(loss.penalty_and_weight(residuals)[0])
        return (
            ca.Function("step", [scaled, inputs], [after], {"cse": True}),
            ca.Function("misfit", [scaled, inputs, readings, precision], [misfit], {"cse": True}),
        )
