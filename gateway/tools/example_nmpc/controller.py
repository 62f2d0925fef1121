"""A small nonlinear model predictive controller on the site's own model (Liu et al. 2018, section 4.4)."""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from estimators.interface import Array
from estimators.models.system import System
from estimators.native.buffers import Evaluator

_BLOCKS = (3, 6, 10, 21)  # periods for which each planned move is held
_SHORT_BLOCKS = (1, 1, 1, 1)  # for an unstable plant, as single shooting cannot look far into a runaway
_MOST_GROWTH = 1.5  # of an error over the long plan
_MOVE_WEIGHT = 1.0  # of a relative move, against a relative error that lasts one period
_MOST_EVALUATIONS = 20
_RUNAWAY = 1e12


class Controller:
    """Minimises the squares of the relative errors and moves, by single shooting.

    A moved input stays within its `range`, and one that is usually positive stays so. One whose range
    goes about as far below zero as above, as a heat duty's does, is measured against that range instead.
    """

    def __init__(
        self,
        system: System,
        controlled: Sequence[str],
        moved: Sequence[str],
        weights: Mapping[str, float] | None = None,
    ) -> None:
        """`weights` multiply relative errors. One of a temperature in kelvin counts for little without."""
        self._controlled, self._moved = list(controlled), list(moved)
        names = [variable.name for variable in system.model.inputs]
        self._places = places = [names.index(name) for name in moved]
        usual = system.usual_inputs[places]
        lowest, highest = np.array([system.model.inputs[place].bounds for place in places]).T
        signed = np.isfinite(highest - lowest) & (-lowest >= highest / 2) & (highest > 0)
        self._unit = np.where(signed, (highest - lowest) / 2, np.where(usual != 0, np.abs(usual), 1.0))
        lowest = np.where((usual > 0) & ~signed, np.maximum(lowest, 0.0), lowest)
        self._bounds = tuple(np.tile(bound / self._unit, len(_BLOCKS)) for bound in (lowest, highest))

        start, held = ca.MX.sym("state", len(system.states)), ca.MX.sym("inputs", len(names))
        targets, plan = ca.MX.sym("targets", len(controlled)), ca.MX.sym("plan", len(moved), len(_BLOCKS))
        outputs, size = system.select(controlled), ca.if_else(targets == 0, 1, ca.fabs(targets))
        size /= ca.DM([(weights or {}).get(name, 1.0) for name in controlled])
        state, inputs, terms = start, held, []
        if unstable := _unstable(
            system
        ):  # a move takes effect a period late, which such a plant would punish
            state = system.advance(state, held, system.period)
        for block, periods in enumerate(_SHORT_BLOCKS if unstable else _BLOCKS):
            terms.append(_MOVE_WEIGHT * (plan[:, block] - inputs[places] / self._unit))
            inputs = ca.MX(held)
            inputs[places] = plan[:, block] * self._unit
            for _ in range(periods):
                state = system.advance(state, inputs, system.period)
                terms.append((outputs(state, inputs) - targets) / size)
        residuals = ca.vertcat(*terms)
        arguments, slopes = [ca.vec(plan), start, held, targets], ca.densify(ca.jacobian(residuals, plan).T)
        self._residuals = Evaluator(ca.Function("residuals", arguments, [residuals]))
        self._slopes = Evaluator(ca.Function("slopes", arguments, [slopes]))

    def move(self, state: Array, inputs: Array, targets: Mapping[str, float]) -> dict[str, float]:
        """The next value of each moved input, or nothing if the model is not defined here."""
        known = (state, inputs, np.array([targets[name] for name in self._controlled]))
        start = np.clip(np.tile(inputs[self._places] / self._unit, len(_BLOCKS)), *self._bounds)
        if not all((np.abs(f(start, *known)[0]) < _RUNAWAY).all() for f in (self._residuals, self._slopes)):
            return {}
        found = least_squares(
            lambda plan: np.fmax(np.fmin(self._residuals(plan, *known)[0], _RUNAWAY), -_RUNAWAY),
            start,
            lambda plan: np.nan_to_num(self._slopes(plan, *known)[0]),
            bounds=self._bounds,
            ftol=1e-4,
            max_nfev=_MOST_EVALUATIONS,
        )
        return dict(zip(self._moved, (found.x[: len(self._moved)] * self._unit).tolist(), strict=True))


def _unstable(system: System) -> bool:
    jacobian = system.transition(system.usual_state, system.usual_inputs, system.period)[1].full()
    growth = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()
    return bool(growth > _MOST_GROWTH ** (1 / sum(_BLOCKS)))
