"""The window's problem on Legendre collocation (section 4.4), and the transfer of elites (section 4.5).

A particle holds each stage's disturbance in standard deviations, and then the scaled states at the two
Legendre points of each period. The states at the samples follow from those.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from estimators.interface import NOT_FINITE, Array, Failure
from estimators.losses import Loss, limited
from estimators.mhe.gauss_newton import GaussNewton, Solution
from estimators.mhe.swarm.search import Problem, Search
from estimators.mhe.window import Window
from estimators.models.integration import symbol_class
from estimators.models.system import System
from estimators.native.buffers import BoundCall

if TYPE_CHECKING:
    from estimators.mhe.constrained import Restrictions

POINTS = 2
_WITHOUT_ELITES = 10  # times the iterations
_NEAREST, _FURTHEST = 0.01, 3.0  # standard deviations at which new particles start
_LARGEST_CARRIED = 10.0  # standard deviations
_BATCH = 16

_UNREPAIRED = Failure("no particle meets the model; raise estimator.particles, or use the fast back end")


@dataclass(frozen=True)
class SwarmSettings:
    particles: int = 500
    iterations: int = 10
    seed: int = 0


class _Batched:
    """A function of one particle and the window's data, for any number of particles."""

    def __init__(self, function: ca.Function, data: list[Array]) -> None:
        shared = list(range(1, function.n_in()))
        self._points, self._values = (
            np.zeros((_BATCH, n)) for n in (function.nnz_in(0), function.nnz_out(0))
        )
        mapped = function.map("batch", "serial", _BATCH, shared, [])
        self._call = BoundCall(mapped, [self._points, *data], [self._values])

    def __call__(self, points: Array) -> Array:
        values = np.empty((len(points), self._values.shape[1]))
        for start in range(0, len(points), _BATCH):
            count = len(part := points[start : start + _BATCH])
            self._points[:count], self._points[count:] = part, part[0]
            self._call()
            values[start : start + count] = self._values[:count]
        return values


class Swarm:
    """The fast path supplies the covariance and the arrival cost at its minimum. It also supplies one start
    if a new reading is far off but plausible, since a redescending loss gives a swarm no slope towards that.
    """

    def __init__(
        self,
        system: System,
        window: Window,
        loss: Loss,
        fast: GaussNewton,
        settings: SwarmSettings,
        restrictions: "Restrictions | None" = None,
    ) -> None:
        self._system, self._window, self._fast = system, window, fast
        self._settings, self._restrictions = settings, restrictions
        self._data = [array.copy() for array in window.programme_data()]
        self._held = np.ones(len(window.states))
        """Zero for the stages that need not meet the constraints, being padding."""
        self._count = len(system.model.states)
        self._equalities = (len(window.states) - 1) * POINTS * self._count
        self._values, self._gradients, self._states = (
            _Batched(function, [*self._data, self._held]) for function in self._functions(loss)
        )
        self.reset()

    def reset(self) -> None:
        self._elites, self._trajectories = np.zeros((0, 0)), np.zeros((0, *self._window.states.shape))

    def save(self) -> dict[str, Array]:
        return {"elites": self._elites.copy(), "trajectories": self._trajectories.copy()}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._elites, self._trajectories = saved["elites"].copy(), saved["trajectories"].copy()

    def solve(self) -> Solution | Failure:
        window, settings, size = self._window, self._settings, self._window.states.size
        for own, given in zip(self._data, window.programme_data(), strict=True):
            own[:] = given
        root, deviation = self._data[1], self._data[4]
        if not np.isfinite(root.sum() + window.states.sum()):
            return NOT_FINITE
        limits = np.multiply.outer([-np.inf, np.inf], np.ones(size + self._equalities))
        if self._restrictions:
            limits[:, :size] = self._restrictions.disturbance_limits().reshape(2, -1)
            self._held[:] = np.arange(len(self._held)) >= self._restrictions.first_stage()
        free = np.r_[root.any(axis=0), deviation[1:].ravel() > 0, np.ones(self._equalities, dtype=bool)]

        def whole(points: Array) -> Array:
            full = np.zeros((len(points), len(free)))
            full[:, free] = points
            return full

        def evaluate(points: Array) -> tuple[Array, Array]:
            values = self._values(whole(points))
            return values[:, 0], values[:, 1:]

        def gradients(points: Array) -> Array:
            return self._gradients(whole(points)).reshape(len(points), -1, len(free))[:, :, free]

        random = np.random.default_rng([settings.seed, int(window.filled[0])])
        problem = Problem(evaluate, gradients, self._equalities, limits[0, free], limits[1, free], _FURTHEST)
        iterations = settings.iterations * (1 if len(self._elites) else _WITHOUT_ELITES)
        elites, scores = Search(problem, self._start(root, random)[:, free], random).run(iterations)
        if scores[0, 0]:
            return _UNREPAIRED
        self._elites = whole(elites[np.isfinite(scores[:, 1])])
        self._trajectories = self._states(self._elites).reshape(-1, *window.states.shape)
        window.states[:] = np.clip(self._trajectories[0], self._system.lower, self._system.upper)
        window.adjoints.fill(0.0)
        return self._fast.conclude()

    def _start(self, root: Array, random: np.random.Generator) -> Array:
        """The elites, moved on by a stage; the window's own guess; and new particles, near them and far."""
        window, scale, count = self._window, self._system.scale, self._count
        size, width = window.states.size, len(scale)
        disturbances = window.unit_disturbances(root)
        own = np.r_[
            disturbances.ravel(), np.repeat((window.states / scale)[1:, :count], POINTS, axis=0).ravel()
        ][None]
        if len(self._elites):
            apart = (self._trajectories[:, 1] - window.arrival_mean) / scale
            first = apart @ np.linalg.pinv(root / scale[:, None], rcond=1e-10).T
            known = np.hstack(
                [
                    np.clip(first, -_LARGEST_CARRIED, _LARGEST_CARRIED),
                    self._elites[:, 2 * width : size],
                    np.zeros_like(first),
                    self._elites[:, size + POINTS * count :],
                    np.tile((self._trajectories[:, -1] / scale)[:, :count], POINTS),
                ]
            )
            own = np.vstack([known[0], own, known[1:]])
        new = np.resize(own[:2], (self._settings.particles - len(own), own.shape[1]))
        reach = np.geomspace(_NEAREST, _FURTHEST, len(new))[:, None]
        new[:, :size] += reach * random.uniform(-1.0, 1.0, (len(new), size))
        return np.vstack([own, new])

    def _functions(self, loss: Loss) -> list[ca.Function]:
        """Of a particle and the data: its cost and constraints; their gradients; and its states."""
        system, count, (stages, size) = self._system, self._count, self._window.states.shape
        symbol, scale = symbol_class(system.rate), ca.DM(system.scale)
        particle, held = symbol.sym("particle", stages * size + self._equalities), symbol.sym("held", stages)
        data = [symbol.sym("data", *array.shape[::-1]) for array in self._data]
        mean, root, elapsed, mean_inputs, deviation, inputs, readings, precision, drift = data
        disturbances = ca.reshape(particle[: stages * size], size, stages)
        inner = ca.reshape(particle[stages * size :], count, POINTS * (stages - 1))
        slopes, ends, _ = ca.collocation_coeff(ca.collocation_points(POINTS, "legendre"))

        states, mismatches = [mean + ca.mtimes(root.T, disturbances[:, 0])], []
        for k in range(1, stages):
            start, parameters = ca.vertsplit(states[-1], [0, count, size])
            nodes = ca.horzcat(
                start, inner[:, POINTS * (k - 1) : POINTS * k] * ca.repmat(scale[:count], 1, POINTS)
            )
            for j in range(POINTS):
                rate = system.rate(ca.vertcat(nodes[:, j + 1], parameters), mean_inputs[:, k])[:count]
                mismatches.append((ca.mtimes(nodes, slopes[:, j]) - elapsed[k] * rate) / scale[:count])
            reached = ca.vertcat(ca.mtimes(nodes, ends), parameters)
            states.append(reached + deviation[:, k] * disturbances[:, k] + drift[:, k])
        excesses = []
        for k, state in enumerate(states):
            for sign, bounds in ((-1, system.lower), (1, system.upper)):
                finite = np.flatnonzero(np.isfinite(bounds)).tolist()
                excesses += [sign * (state[i] - bounds[i]) / scale[i] for i in finite]
            excesses += (
                [] if system.constraints is None else [held[k] * system.constraints(state, inputs[:, k])]
            )

        expected = system.expected.map(stages)(ca.horzcat(*states), inputs)
        penalties = loss.penalty_and_weight(limited((readings - expected) * precision))[0]
        cost = ca.sumsqr(disturbances) / 2 + ca.sum1(ca.vec(penalties))
        constraints = ca.vertcat(*mismatches, *excesses)
        results = ca.vertcat(cost, constraints), ca.jacobian(constraints, particle).T, ca.vertcat(*states)
        return [ca.Function("swarm", [particle, *data, held], [ca.densify(result)]) for result in results]
