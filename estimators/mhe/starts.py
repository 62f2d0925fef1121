"""Starting points that keep a redescending loss out of a bad minimum.

A reading that lies far from the current guess has no slope under such a loss, so no local solver will ever
fit it, even where the guess is what is wrong. Two cheap tests find those cases.
"""

import math
from collections.abc import Callable

import numpy as np

from estimators.interface import Array, Failure, Mask
from estimators.mhe.gauss_newton import GaussNewton, Solution
from estimators.mhe.linearisation import Linearisation
from estimators.mhe.sweep import Sweep
from estimators.mhe.window import Window

_REJECTED_BELOW = 0.25  # weight
_FITTED_WITHIN = 2.0  # sigmas
_MOST_NARROWINGS = 16
_MOST_CONCAVE = 0.5  # no loss's second derivative is below minus this


class Starts:
    def __init__(self, window: Window, linearisation: Linearisation, sweep: Sweep, fast: GaussNewton) -> None:
        self._window, self._linear, self._sweep, self._fast = window, linearisation, sweep, fast

    def admit_newest(self) -> None:
        """Start from fitting each new reading that is cheaper to fit than to reject.

        That is so when the prediction is far less certain than the sensor, as after a gap or in a refill.
        """
        linear = self._linear
        if linear.weights[-1].min() >= _REJECTED_BELOW:
            return
        self._sweep.run()
        residuals = linear.residuals[-1]
        fitting = residuals**2 / (2 + 2 * self._sweep.spread[-1] * self._window.precision[-1] ** 2)
        admitted = (linear.weights[-1] < _REJECTED_BELOW) & (fitting < linear.penalties[-1])
        if admitted.any():
            widths = np.ones_like(linear.weights)
            widths[-1, admitted] = np.inf
            linear.soften(widths)
            self._fast.leap()

    def reconsider(self, solution: Solution, solve: Callable[[], Solution | Failure]) -> Solution:
        """If rejected readings might fit together, solve again from a convex loss and keep the better.

        The loss starts wide enough to be a parabola for those readings and narrows step by step.
        """
        window, linear = self._window, self._linear
        if linear.weights.min() >= _REJECTED_BELOW:
            return solution
        rejected = linear.weights < _REJECTED_BELOW
        plausible = self._least_cost_of_fitting() < linear.penalties[rejected].sum()
        # Where the prior is stiffer than those readings' losses are concave, they make no second minimum.
        leverage = (self._sweep.spread * window.precision**2)[rejected].sum()
        if not (rejected & plausible).any() or leverage * _MOST_CONCAVE < 1:
            return solution

        states, adjoints = window.states.copy(), window.adjoints.copy()
        cost = linear.cost()
        for width in self._widths(plausible):
            linear.soften(np.where(plausible, width, 1.0))
            self._fast.leap()
        rival = solve()
        if isinstance(rival, Solution) and linear.cost() < cost:
            return rival
        window.states[:], window.adjoints[:] = states, adjoints
        linear.update()
        return solution

    def _least_cost_of_fitting(self) -> Array:
        """For each reading, what the arrival cost and the process noise alone charge for coming near it."""
        linear, sweep, precision = self._linear, self._sweep, self._window.precision
        linear.force.fill(0.0)
        linear.stiffness.fill(0.0)
        sweep.run()
        unaided = linear.residuals - precision * (linear.observations @ sweep.step[:, :, None])[:, :, 0]
        distance = np.maximum(np.abs(unaided) - _FITTED_WITHIN, 0.0)
        return np.asarray(distance**2 / (2 * sweep.spread * precision**2 + 1e-300))

    def _widths(self, plausible: Mask) -> Array:
        widest = max(2.0, float(np.abs(self._linear.residuals[plausible]).max()))
        return np.geomspace(widest, 1.0, min(math.ceil(math.log2(widest)), _MOST_NARROWINGS), endpoint=False)
