"""The model run freely through a stretch of data, and how its readings depend on what is unknown.

Beside the constants, a stretch has unknowns of its own, each an amount that is added to one state over some
samples: its start, the wander of parameters that have a `noise`, and each refill or jump.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from estimators.calibration.stretch import MID_RUN_DOUBT, Jump, Stretch, find_jumps
from estimators.interface import Array, Mask
from estimators.models.integration import Integration, symbols
from estimators.models.model import Model
from estimators.models.system import Sensor, System, with_jacobian
from estimators.native.buffers import Evaluator

_FINER = 2  # than the estimator's integration, as the fit may make the model faster
_MOST_KNOTS = 30
_SHORTEST_KNOT = 20  # samples
_KNOTS_IN_UPSET = 16
_UPSET_ABOVE = 10.0  # sigmas of the wander
_MOST_UPSETS = 4


class Simulator:
    """The `fitted` parameters are carried with the states, so that one Jacobian serves both."""

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        period: float,
        integration: Integration,
        fitted: Sequence[str],
    ) -> None:
        self.model, self.fitted = model, list(fitted)
        carried = model.changed(
            {name: {"sigma": 1.0} for name in fitted if not model.variables[name].estimated}
        )
        self.system = system = System(
            carried,
            sensors,
            period,
            integration.method,
            _FINER * integration.substeps,
            adaptive=integration.adaptive,
        )
        self.states = [model.variables[state.name] for state in system.states]
        self.places = [[state.name for state in self.states].index(name) for name in fitted]
        self.left_open = np.array([s.value is None and s.start_from is None for s in self.states])
        self.advance, self.transition = Evaluator(system.advance), Evaluator(system.transition)
        self.observation = Evaluator(system.observation)

        z, u = symbols(system.rate)
        self.drives = ca.DM(ca.jacobian_sparsity(system.rate(z, u), z), 1).full().T > 0
        """Whether the row's state is in the rate of the column's."""
        z, u = symbols(system.settled)
        start = system.settled(z, u) + z * self.left_open.astype(float)
        self.start = Evaluator(with_jacobian("start", ca.Function("start", [z, u], [start])))
        """A state that the site leaves open begins where it would settle, plus its entry of the argument."""


@dataclass(frozen=True)
class Trace:
    residuals: Array
    """Reading less model."""
    states: Array
    clipped: Mask
    """Where a state was put back on its bound."""


class Simulation:
    def __init__(self, simulator: Simulator, stretch: Stretch, upsets: Sequence[Jump] = ()) -> None:
        """Through each of the `upsets`, its parameter may take any course."""
        self._simulator, system = simulator, simulator.system
        self.stretch, jumps = find_jumps(system, stretch)
        self.base = self._base()
        count, doubt = len(stretch.inputs), 1.0 if stretch.opens_run else MID_RUN_DOUBT
        kicks = [Jump(i, 0, 0, 0.0, doubt * s.sigma) for i, s in enumerate(simulator.states) if s.sigma > 0]
        knots = np.linspace(
            0, count - 1, min(_MOST_KNOTS, math.ceil((count - 1) / _SHORTEST_KNOT)) + 1
        ).astype(int)
        for index, state in list(enumerate(simulator.states))[len(simulator.model.states) :]:
            noise = state.noise or state.jump / 1000  # a place for an upset to show
            for a, b in zip(knots[:-1].tolist(), knots[1:].tolist(), strict=True) if noise else ():
                kicks.append(Jump(index, a + 1, b, 0.0, noise * math.sqrt((b - a) * system.period)))
        self.upsets = list(upsets)
        for upset in upsets:
            step = math.ceil((upset.last - upset.first + 1) / _KNOTS_IN_UPSET)
            starts = range(upset.first, upset.last + 1, step)
            jumps += [Jump(upset.state, a, min(a + step - 1, upset.last), 0.0, upset.sigma) for a in starts]
        self.kicks = [*kicks, *jumps]
        self.may_jump = np.array(
            [k in kicks and k.last > 0 and simulator.states[k.state].jump > 0 for k in self.kicks], dtype=bool
        )
        """The wander of the parameters that have a `jump`."""
        self.centres = np.array([kick.size for kick in self.kicks])
        self.sigmas = np.array([kick.sigma for kick in self.kicks])
        self._targets = np.array([kick.state for kick in self.kicks], dtype=int)
        self._after, self._back = self.stretch.on_the_grid()

    def find_upsets(self, unknowns: Array) -> list[Jump]:
        """Where a fit has needed far more than wander, and half a knot to either side."""
        sizes, found = np.abs(unknowns) / self.sigmas * self.may_jump, list[Jump]()
        for index in sorted(np.argsort(-sizes)[:_MOST_UPSETS]):
            if sizes[index] > _UPSET_ABOVE:
                kick = self.kicks[index]
                margin = (kick.last - kick.first) // 2
                first, last = (
                    max(kick.first - margin, 1),
                    min(kick.last + margin, len(self.stretch.inputs) - 1),
                )
                if found and found[-1].state == kick.state and found[-1].last >= first:
                    first = found.pop().first
                found.append(Jump(kick.state, first, last, 0.0, self._simulator.states[kick.state].jump / 2))
        return found

    def borrowed_starts(self) -> Mask:
        """The unknowns that are a run's start for something that begins at another variable's reading."""
        simulator = self._simulator
        read = {simulator.system.measured[sensor] for sensor in set(self.stretch.sensors.tolist())}
        borrows = [bool(s.start_from) and s.name not in {*read, *simulator.fitted} for s in simulator.states]
        return (
            np.array([k.last == 0 and borrows[k.state] for k in self.kicks], dtype=bool)
            & self.stretch.opens_run
        )

    @np.errstate(all="ignore")
    def run(self, constants: Array, unknowns: Array) -> Trace:
        simulator, stretch, system = self._simulator, self.stretch, self._simulator.system
        added = self._added(unknowns)
        states, expected = np.empty_like(added), np.empty((len(added), len(system.sensors)))
        state = simulator.start(self._given(constants) + added[0], stretch.inputs[0])[0]
        free = np.empty_like(added)
        for k in range(len(added)):
            if k:
                state = simulator.advance(states[k - 1], stretch.mean_inputs[k], system.period)[0] + added[k]
            free[k] = state
            np.minimum(np.maximum(state, system.lower), system.upper, out=states[k])
            expected[k] = simulator.observation(states[k], stretch.inputs[k])[0]
        return Trace(stretch.readings - self._at_readings(expected), states, free != states)

    @np.errstate(all="ignore")
    def jacobian(self, constants: Array, unknowns: Array, trace: Trace) -> Array:
        """Of the model's readings, in the stretch's unknowns and then the constants."""
        simulator, stretch, system = self._simulator, self.stretch, self._simulator.system
        size, own = len(simulator.states), len(self.kicks)
        shares, columns = self._shares(), np.arange(own)
        slopes = np.zeros((size, own + len(constants)))
        slopes[simulator.places, own + np.arange(len(constants))] = 1.0
        slopes[self._targets, columns] = shares[0]
        start = self._given(constants) + self._added(unknowns)[0]
        slopes = simulator.start(start, stretch.inputs[0])[1].reshape(size, size) @ slopes
        rows = np.empty((len(shares), len(system.sensors), slopes.shape[1]))
        for k in range(len(shares)):
            if k:
                slopes = self._step_matrix(trace, k) @ slopes
                slopes[self._targets, columns] += shares[k]
            slopes[trace.clipped[k]] = 0.0
            rows[k] = self._observation_matrix(trace, k) @ slopes
        return np.nan_to_num(self._at_readings(rows), posinf=0.0, neginf=0.0)

    @np.errstate(all="ignore")
    def process_variance(self, trace: Trace) -> Array:
        """How far the `noise` of the states lets each reading stray from a free run."""
        system = self._simulator.system
        noise = np.diag(system.noise_variance * (np.arange(len(system.states)) < len(system.model.states)))
        covariance, variances = np.zeros_like(noise), np.zeros((len(trace.states), len(system.sensors)))
        for k in range(1, len(trace.states)):
            step, rows = self._step_matrix(trace, k), self._observation_matrix(trace, k)
            covariance = step @ covariance @ step.T + noise
            variances[k] = ((rows @ covariance) * rows).sum(axis=1)
        return np.nan_to_num(self._at_readings(variances))

    def _step_matrix(self, trace: Trace, k: int) -> Array:
        simulator, size = self._simulator, trace.states.shape[1]
        moved = simulator.transition(
            trace.states[k - 1], self.stretch.mean_inputs[k], simulator.system.period
        )
        return moved[1].reshape(size, size)

    def _observation_matrix(self, trace: Trace, k: int) -> Array:
        rows = self._simulator.observation(trace.states[k], self.stretch.inputs[k])[1]
        return rows.reshape(-1, trace.states.shape[1])

    def _at_readings(self, table: Array) -> Array:
        """From a row per sample to one per reading, which may have been measured between two samples."""
        sensors, back = self.stretch.sensors, self._back.reshape(-1, *[1] * (table.ndim - 2))
        return np.asarray(
            (1 - back) * table[self._after, sensors] + back * table[np.maximum(self._after - 1, 0), sensors]
        )

    def _shares(self) -> Array:
        """The part of each unknown that is added at each sample."""
        shares = np.zeros((len(self.stretch.inputs), len(self.kicks)))
        for column, kick in enumerate(self.kicks):
            shares[kick.first : kick.last + 1, column] = 1 / (kick.last + 1 - kick.first)
            if kick.last and kick.state in self._simulator.places:
                # Where a fitted parameter wanders, its constant is its mean and not its start.
                shares[0, column] = -np.cumsum(shares[:, column]).mean()
        return shares

    def _added(self, unknowns: Array) -> Array:
        return np.asarray((self._shares() * unknowns) @ np.eye(len(self.base))[self._targets])

    def _given(self, constants: Array) -> Array:
        given = self.base.copy()
        given[self._simulator.places] = constants
        return given

    def _base(self) -> Array:
        """The start as the estimator would take it, but from the nearest reading that this run has.

        That is a state's own, or else that of a state which it drives and which the site starts alike.
        """
        simulator, first = self._simulator, dict[str, float]()
        for index, sensor in enumerate(simulator.system.sensors):
            if math.isfinite(reading := self.stretch.first_reading(index, sensor.sigma)):
                first[sensor.name] = reading
                first.setdefault(sensor.measures, reading)
        first |= dict(
            zip((v.name for v in simulator.model.inputs), self.stretch.inputs[0].tolist(), strict=True)
        )
        values = np.where(simulator.left_open, 0.0, simulator.system.usual_state)
        for index, state in enumerate(simulator.states):
            if state.start_from:
                driven = itertools.compress(simulator.states, simulator.drives[index])
                sources = [
                    state.name,
                    *(s.name for s in driven if s.start_from == state.start_from),
                    state.start_from,
                ]
                values[index] = next((first[name] for name in sources if name in first), values[index])
            values[index] = self.stretch.starts.get(state.name, values[index])
        return values
