"""Nelder-Mead with a particle swarm, gradient repair and constraint ranking (section 4.2 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.interface import Array

FEASIBLE_WITHIN = 1e-7
_MOST_REPAIRS = 5
_REPAIRED_AT_ONCE = 32  # each has a matrix of gradients
_PULL = 2.0  # towards a particle's own best, and towards the swarm's
_FIRST_INERTIA, _LAST_INERTIA = 0.9, 0.4
_TRIALS = np.array([1.0, 2.0, 0.5, -0.5])  # reflection, expansion, and contraction outside and inside
_SHRINKAGE = 0.5
_RIDGE = 1e-11  # keeps gradients that are absent, or the same twice, from making it singular


@dataclass(frozen=True)
class Problem:
    """Points are rows. The first `equalities` constraints must be zero, and the others not positive."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    """Their costs and constraints."""
    gradients: Callable[[Array], Array]
    equalities: int
    lowest: Array
    highest: Array
    fastest: float
    """The most that a particle moves along an axis in one iteration."""


class Search:
    def __init__(self, problem: Problem, points: Array, random: np.random.Generator) -> None:
        self._problem, self._random = problem, random
        self._weights = random.dirichlet(np.ones(problem.evaluate(points[:1])[1].shape[1]))
        self.elites = min(points.shape[1] + 1, len(points) // 2)
        self._points, self._scores = self._judged(points)
        self._velocities = (self._points[random.permutation(len(points))] - self._points) / 2
        self._bests, self._best_scores = self._points.copy(), self._scores.copy()

    def run(self, iterations: int) -> tuple[Array, Array]:
        """The elites, best first, and for each its constraint fitness and cost."""
        for inertia in np.linspace(_FIRST_INERTIA, _LAST_INERTIA, iterations):
            order = _ranked(self._scores)
            self._nelder_mead(order[: self.elites])
            self._remember()
            self._swarm(order[self.elites :], inertia)
            self._remember()
        order = _ranked(self._best_scores)[: self.elites]
        return self._bests[order], self._best_scores[order]

    def _swarm(self, movers: NDArray[np.intp], inertia: float) -> None:
        points, leader = self._points[movers], self._bests[_ranked(self._best_scores)[0]]
        own, social = _PULL * self._random.uniform(size=(2, *points.shape))
        velocities = inertia * self._velocities[movers]
        velocities += own * (self._bests[movers] - points) + social * (leader - points)
        self._velocities[movers] = np.clip(velocities, -self._problem.fastest, self._problem.fastest)
        self._points[movers], self._scores[movers] = self._judged(points + self._velocities[movers])

    def _nelder_mead(self, simplex: NDArray[np.intp]) -> None:
        """One step. All four trial points are judged at once, which costs no more than one."""
        best, second_worst, worst = (tuple(self._scores[simplex[place]]) for place in (0, -2, -1))
        centre = self._points[simplex[:-1]].mean(axis=0)
        trials, scores = self._judged(centre + _TRIALS[:, None] * (centre - self._points[simplex[-1]]))
        reflected, expanded, outside, inside = map(tuple, scores)
        if reflected < second_worst:
            taken = 1 if expanded < reflected < best else 0
        elif (outside <= reflected) if reflected < worst else (inside < worst):
            taken = 2 if reflected < worst else 3
        else:
            first, others = self._points[simplex[0]], simplex[1:]
            shrunk = first + _SHRINKAGE * (self._points[others] - first)
            self._points[others], self._scores[others] = self._judged(shrunk)
            return
        self._points[simplex[-1]], self._scores[simplex[-1]] = trials[taken], scores[taken]

    def _remember(self) -> None:
        (fitness, cost), (best_fitness, best_cost) = self._scores.T, self._best_scores.T
        better = (fitness < best_fitness) | ((fitness == best_fitness) & (cost < best_cost))
        self._bests[better], self._best_scores[better] = self._points[better], self._scores[better]

    def _judged(self, given: Array) -> tuple[Array, Array]:
        """The points, repaired by the pseudo-inverse of the broken constraints' gradients; and scores."""
        problem, points = self._problem, given.copy()
        scores, open_ = np.zeros((len(points), 2)), np.arange(len(points))
        for repairs in range(_MOST_REPAIRS + 1):
            points[open_] = np.clip(points[open_], problem.lowest, problem.highest)
            costs, violations = problem.evaluate(points[open_])
            violations[:, problem.equalities :] = np.maximum(violations[:, problem.equalities :], 0.0)
            sizes = np.abs(violations)
            fitness = np.where(sizes <= FEASIBLE_WITHIN, 0.0, sizes) @ self._weights
            hopeless = ~(np.isfinite(costs) & (fitness < 1e30))
            scores[open_] = np.where(hopeless[:, None], np.inf, np.c_[fitness, costs])
            broken = (fitness > 0) & ~hopeless
            open_, violations = open_[broken], violations[broken]
            if not open_.size or repairs == _MOST_REPAIRS:
                break
            for start in range(0, len(open_), _REPAIRED_AT_ONCE):
                part = slice(start, start + _REPAIRED_AT_ONCE)
                points[open_[part]] -= self._repairs(problem.gradients(points[open_[part]]), violations[part])
        return points, scores

    def _repairs(self, gradients: Array, violations: Array) -> Array:
        active = violations > 0
        active[:, : self._problem.equalities] = True
        rows = active.any(axis=0)
        gradients = np.nan_to_num(gradients[:, rows] * active[:, rows, None], posinf=0.0, neginf=0.0)
        sizes = np.abs(gradients).max(axis=2, keepdims=True)
        sizes[sizes < 1e-100] = np.inf
        gradients /= sizes
        squares = gradients @ gradients.mT + _RIDGE * np.eye(gradients.shape[1])
        return np.asarray((np.linalg.solve(squares, violations[:, rows, None] / sizes).mT @ gradients)[:, 0])


def _ranked(scores: Array) -> NDArray[np.intp]:
    """By constraint fitness, and where that is equal, by cost."""
    return np.lexsort(scores.T[::-1])
