"""A model's step over one interval, with its discrete states, its implicit equations and its Jacobian."""

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from estimators.interface import Array
from estimators.models.adaptive import Sizes, adaptive_step
from estimators.models.graphs import symbol_class, symbols, unless, with_jacobian
from estimators.models.integration import Integration, checked_step, discretise
from estimators.models.model import Variable


class Stepper:
    """`rate` is (x, u, start) -> dx/dt, whose implicit equations are solved from `start`, and `roots` is
    (x, u) -> where to start. A discrete state's rate is its change in a period, per second.
    """

    def __init__(
        self,
        rate: ca.Function,
        roots: ca.Function,
        states: Sequence[Variable],
        integration: Integration,
        sizes: Sizes,
    ) -> None:
        discrete, ramped = (
            np.array([s.timing in kinds for s in states]) for kinds in (("held", "ramped"), ("ramped",))
        )
        x, u, start = symbols(rate)
        slope = symbol_class(rate).sym("slope", int(discrete.sum()))
        inner = rate(x, u, start)
        # The inputs, the roots at the beginning and each discrete state's change are held meanwhile.
        self._rows = rows = np.flatnonzero(discrete).tolist()
        if rows:
            inner[rows] = slope * ramped[discrete].astype(float)
        self._inner = ca.Function("rate", [x, ca.vertcat(u, start, slope)], [inner])
        self._rate, self._roots, self._sizes = rate, roots, sizes
        self._adaptive = None
        if integration.adaptive:
            self._fixed = self._whole(checked_step(self._inner, integration, sizes))
            self._adaptive = self._whole(adaptive_step(self._inner, sizes))
            arguments = self._fixed.mx_in()
            end, sound = self._fixed(*arguments)
            self.advance = ca.Function(
                "advance", arguments, [unless(sound, [end], self._adaptive, *arguments)]
            )
        else:
            self.advance = self._fixed = self._whole(discretise(self._inner, integration, sizes.scale))

    @functools.cached_property
    def transitions(self) -> tuple[ca.Function, ca.Function]:
        """The step with its transposed Jacobian, dense and sparse. For a large implicit step this takes
        seconds."""
        sparse = (
            with_jacobian("transition", self.advance, dense=False)
            if self._adaptive is None
            else self._guarded(self._adaptive)
        )
        if sparse.is_a("SXFunction"):
            return with_jacobian("transition", self.advance), sparse
        arguments = symbols(sparse)
        return ca.Function("transition", arguments, [ca.densify(part) for part in sparse(*arguments)]), sparse

    def _whole(self, step: ca.Function) -> ca.Function:
        """From a step of the inner rate to one of (x, u, seconds)."""
        if step.size1_in(1) == self._rate.size1_in(1):
            return step
        symbol = ca.SX if all(f.is_a("SXFunction") for f in (step, self._roots, self._rate)) else ca.MX
        x, u, seconds = (
            symbol.sym("a", size) for size in (self._rate.size1_in(0), self._rate.size1_in(1), 1)
        )
        start = self._roots(x, u)
        slope = self._rate(x, u, start)[self._rows, 0]
        end, *more = step.call([x, ca.vertcat(u, start, slope), seconds])
        if self._rows:
            end[self._rows] = x[self._rows] + seconds * slope
        return ca.Function(step.name(), [x, u, seconds], [end, *more])

    def _guarded(self, adaptive_step: ca.Function) -> ca.Function:
        """Each branch is differentiated by itself, so that the usual one keeps its speed and its sparsity."""
        arguments = symbols(self._fixed)
        end, sound = self._fixed(*arguments)
        results = [ca.densify(end), ca.jacobian(end, arguments[0]).T, sound]
        fixed = ca.Function("fixed", arguments, results, {"cse": self._fixed.is_a("SXFunction")})
        pattern, arguments = _closure(fixed.sparsity_out(1)), self.advance.mx_in()
        redone = adaptive_step(*arguments)
        jacobian = ca.jacobian(redone, arguments[0], {"allow_reverse": False}).T
        adaptive = ca.Function("adaptive", arguments, [redone, ca.project(jacobian, pattern)])
        end, jacobian, sound = fixed(*arguments)
        found = unless(sound, [end, ca.project(jacobian, pattern)], adaptive, *arguments)
        return ca.Function("transition", arguments, list(found))


def _closure(pattern: ca.Sparsity) -> ca.Sparsity:
    """All that any number of steps can link."""
    linked: Array = ca.DM(pattern, 1).full() + np.eye(pattern.size1())
    for _ in range(pattern.size1().bit_length()):
        linked = np.sign(linked @ linked)
    return ca.sparsify(ca.DM(linked)).sparsity()
