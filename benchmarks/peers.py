"""The MHE's own window problem for other solvers, each set up to be as quick as we could make it.

All get variables in standard deviations, the fast path's warm start, a small first barrier and a loose
tolerance. The arrival cost is handed to them, and they compute no covariance.
"""

import time
import warnings

import casadi as ca
import numpy as np

from estimators.native.buffers import BoundCall

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional features
    import do_mpc

ca.GlobalOptions.setNumpyMode(-1)  # do-mpc calls NumPy on CasADi values

TOLERANCE, FIRST_BARRIER = 1e-3, 1e-5
IPOPT = {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "mu_init": FIRST_BARRIER}
IPOPT |= {"bound_mult_init_method": "mu-based", "mumps_permuting_scaling": 0, "mumps_scaling": 0}
COMPILED = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}


class ScaledProblem:
    def __init__(self, system, loss, window, deviation):
        self.window, self.deviation, self.origin = window, deviation, window.states[-1].copy()
        self.stages, self.size = window.states.shape
        self.lower, self.upper = self.scaled(system.lower), self.scaled(system.upper)
        x, u = ca.SX.sym("x", self.size), ca.SX.sym("u", len(system.usual_inputs))
        readings, precision = (ca.SX.sym(name, len(system.sensors)) for name in ("y", "precision"))
        state = self.origin + deviation * x
        expected = system.observation(state, u)[0]
        self.loss = lambda residuals: ca.sum1(loss.penalty_and_weight(residuals)[0])
        after = self.scaled(system.advance(state, u, system.period))
        self.step = ca.Function("step", [x, u], [after], {"cse": True})
        self.expected = ca.Function("expected", [x, u], [expected], {"cse": True})
        misfit = self.loss((readings - expected) * precision)
        self.misfit = ca.Function("misfit", [x, u, readings, precision], [misfit], {"cse": True})

    def scaled(self, states):
        return (states - self.origin) / self.deviation

    def unscaled(self, state):
        return self.origin + self.deviation * np.ravel(state)

    def data(self):
        window = self.window
        return [
            self.scaled(window.arrival_mean),
            np.linalg.inv(window.arrival_covariance / np.outer(self.deviation, self.deviation)),
            window.mean_inputs,
            np.sqrt(window.process_variance) / self.deviation,
            window.inputs,
            window.readings,
            window.precision,
        ]


class CasadiPeer:
    """Multiple shooting on preallocated buffers. Fatrop needs the disturbances as unknowns, stage by stage;
    IPOPT is quicker with them eliminated.
    """

    def __init__(self, problem, solver, compiled):
        self.problem, self.staged = problem, solver == "fatrop"
        data = [ca.MX.sym("data", *np.shape(array)[::-1]) for array in problem.data()]
        mean, information, mean_inputs, noise, inputs, readings, precision = data
        states = [ca.MX.sym(f"x{k}", problem.size) for k in range(problem.stages)]
        cost = ca.bilin(information, states[0] - mean, states[0] - mean) / 2
        unknowns, gaps = [], []
        for k, state in enumerate(states):
            if k:
                gap = state - problem.step(states[k - 1], mean_inputs[:, k])
                disturbance = ca.MX.sym(f"w{k}", problem.size) if self.staged else gap / noise[:, k]
                cost += ca.sumsqr(disturbance) / 2
                if self.staged:
                    unknowns.append(disturbance)
                    gaps.append(gap - noise[:, k] * disturbance)
            cost += problem.misfit(state, inputs[:, k], readings[:, k], precision[:, k])
            unknowns.append(state)

        options = {"print_time": False, "calc_lam_p": False} | (COMPILED if compiled else {"expand": True})
        if self.staged:
            options |= {"structure_detection": "auto", "equality": [True] * (problem.size * len(gaps))}
            options["fatrop"] = {"print_level": 0, "tol": TOLERANCE, "mu_init": FIRST_BARRIER}
        else:
            options["ipopt"] = IPOPT
        nlp = {"x": ca.vertcat(*unknowns), "p": ca.veccat(*data), "f": cost, "g": ca.vertcat(*gaps)}
        function = ca.nlpsol("peer", solver, nlp, options)

        self.arguments = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        for name, bound, free in (("lbx", problem.lower, -np.inf), ("ubx", problem.upper, np.inf)):
            bounds = np.tile(bound, (problem.stages, 1))
            self.arguments[name][:] = self._unknowns(bounds, np.full_like(bounds, free))
        results = [np.zeros(function.nnz_out(name)) for name in function.name_out()]
        self.found, self.call = results[0], BoundCall(function, list(self.arguments.values()), results)

    def solve(self, states, disturbances):
        """From these states and the unit disturbances into them. Returns the seconds and the newest state."""
        problem = self.problem
        self.arguments["x0"][:] = self._unknowns(problem.scaled(states), disturbances)
        self.arguments["p"][:] = np.concatenate([array.ravel() for array in problem.data()])
        started = time.perf_counter()
        self.call()
        return time.perf_counter() - started, problem.unscaled(self.found[-problem.size :])

    def _unknowns(self, states, disturbances):
        return (
            np.hstack([disturbances, states]).ravel()[self.problem.size :] if self.staged else states.ravel()
        )


class DoMpc:
    """A discrete model, which is several times quicker than its collocation, under the same robust loss.

    It has no reading at its first state, so it gets one stage more, in which nothing moves.
    """

    def __init__(self, problem):
        self.problem, size = problem, problem.size
        inputs, sensors = problem.window.inputs.shape[1], problem.window.readings.shape[1]
        model = do_mpc.model.Model("discrete", "SX")
        x = model.set_variable("_x", "x", size)
        moving, mean_inputs, noise, now, precision = (
            model.set_variable("_tvp", f"data{i}", count)
            for i, count in enumerate((1, inputs, size, inputs, sensors))
        )
        model.set_variable("_p", "mean", size)
        model.set_variable("_p", "information", size**2)
        model.set_rhs("x", x + moving * (problem.step(x, mean_inputs) - x), process_noise=True)
        model.set_meas("y", problem.expected(x, now) * precision, meas_noise=True)
        model.setup()

        self.mhe = mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step = problem.stages, 1.0
        mhe.settings.store_lagr_multiplier, mhe.settings.store_solver_stats = False, []
        mhe.settings.nlpsol_opts = {"print_time": False, "calc_lam_p": False, "ipopt": IPOPT}
        x, mean, noise = model.x["x"], model.p["mean"], model.tvp["data2"]
        information = ca.reshape(model.p["information"], size, size)
        stage_cost = ca.sumsqr(model.w.cat / noise) / 2 + problem.loss(model.v.cat)
        mhe.set_objective(stage_cost, ca.bilin(information, x - mean, x - mean) / 2)
        mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = problem.lower, problem.upper
        self.fixed, self.varying, self.readings = (
            mhe.get_p_template(),
            mhe.get_tvp_template(),
            mhe.get_y_template(),
        )
        mhe.set_p_fun(lambda _: self.fixed)
        mhe.set_tvp_fun(lambda _: self.varying)
        mhe.set_y_fun(lambda _: self.readings)
        mhe.setup()
        mhe.set_initial_guess()

    def solve(self, states, disturbances):
        problem, mhe = self.problem, self.mhe
        mean, information, mean_inputs, noise, inputs, readings, precision = problem.data()
        moving = np.arange(problem.stages)[:, None] > 0
        noise = np.where(moving, noise, 1e-3)
        self.fixed.master = ca.DM(np.r_[mean, information.ravel()])
        varying = np.hstack([moving, mean_inputs, noise, inputs, precision])
        self.varying.master = ca.DM(np.r_[varying.ravel(), varying[-1]])  # its template has a spare stage
        self.readings.master = ca.DM((readings * precision).ravel())
        scaled = problem.scaled(states)
        residuals = (readings - problem.expected(scaled.T, inputs.T).full().T) * precision
        start = [scaled[0], scaled, disturbances * noise * moving, residuals]
        mhe.opt_x_num.master = ca.DM(np.concatenate([array.ravel() for array in start]))
        mhe.reset_history()
        started = time.perf_counter()
        newest = mhe.make_step(readings[-1] * precision[-1])
        return time.perf_counter() - started, problem.unscaled(newest)
