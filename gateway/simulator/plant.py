"""The simulated plant: the site's own model, integrated more finely, with a scenario's faults and noise."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from estimators.interface import Array
from estimators.models.model import Refill
from estimators.models.system import System
from estimators.native.buffers import Evaluator
from gateway.errors import BadInput
from gateway.historian.recording import Row
from gateway.simulator.scenario import Drift, Dropout, Outlier, RefillEvent, Scenario, SetPoint, Upset
from gateway.site.site import Site

_FINER = 4
_REFILL_BELOW = 0.6  # of a hopper's capacity
_REFILL_SECONDS = 10.0


def truth_columns(site: Site) -> dict[str, str]:
    """The column or tag that holds each output's and each measured variable's true value."""
    names = [output.name for output in site.outputs] + site.system.measured
    return {f"true.{name}": name for name in names}


class Plant:
    def __init__(self, site: Site, scenario: Scenario) -> None:
        self._site, self._scenario = site, scenario
        self._random = np.random.default_rng(scenario.seed)
        moved = {
            *scenario.wander,
            *(event.parameter for event in scenario.events if isinstance(event, Upset)),
        }
        model, integration = site.system.model, site.system.integration
        # A parameter can only move if it is carried with the states, which a sigma brings about.
        model = model.changed({v.name: {"sigma": 1.0} for v in model.parameters if v.name in moved})
        self._system = system = System(
            model, site.system.sensors, site.config.period, integration.method, _FINER * integration.substeps
        )
        self._state_index = {state.name: index for index, state in enumerate(system.states)}
        self._input_index = {variable.name: index for index, variable in enumerate(model.inputs)}
        self._wander = np.array([scenario.wander.get(state.name, 0.0) for state in system.states])
        self._truth_columns = truth_columns(site)
        self._advance = Evaluator(system.advance)
        self._truth = Evaluator(system.select(list(self._truth_columns.values())))
        self._inputs = system.usual_inputs.copy()
        self._refilling: dict[Refill, tuple[float, float]] = {}
        """The end and the rate of each refill under way."""

    @property
    def inputs(self) -> dict[str, float]:
        return dict(zip(self._input_index, self._inputs.tolist(), strict=True))

    def set_input(self, name: str, value: float) -> None:
        """From the next row on. A value outside the input's range is ignored."""
        lowest, highest = self._system.model.variables[name].bounds
        if math.isfinite(value) and lowest <= value <= highest:
            self._inputs[self._input_index[name]] = value

    def rows(self) -> Iterator[Row]:
        """One row a period, for ever: every input and sensor, and the truth."""
        system, period = self._system, self._system.period
        state = system.usual_state.copy()
        for step in itertools.count():
            time = round(step * period, 9)
            for event in self._scenario.events:
                if isinstance(event, SetPoint) and self._due(event.at, time):
                    self._inputs[self._input_index[event.input]] = event.value
            self._manage_refills(time, state, self._inputs)
            inputs = self._inputs.copy()
            factors = self._upset_factors(time)
            yield self._row(time, state * factors, inputs)

            moved = self._advance(state * factors, inputs, period)[0]
            if not np.isfinite(moved).all():
                raise BadInput(
                    f"{self._site.path}: model: is not finite after {time:g} s of simulation; "
                    "give the inputs and sensors their `nominal` values, and check the equations"
                )
            count = len(system.model.states)
            state[:count] = moved[:count]
            for refill, (_, rate) in self._refilling.items():
                state[self._state_index[refill.hopper]] += rate * period
            state += self._wander * math.sqrt(period) * self._random.standard_normal(len(state))
            np.clip(state, system.lower, system.upper, out=state)

    def _due(self, at: float, time: float) -> bool:
        """Whether `time` is the first tick at or after `at`."""
        return math.ceil(at / self._system.period - 1e-6) == round(time / self._system.period)

    def _upset_factors(self, time: float) -> Array:
        factors = np.ones(len(self._state_index))
        for event in self._scenario.events:
            if isinstance(event, Upset) and event.active(time):
                factors[self._state_index[event.parameter]] *= event.factor
        return factors

    def _manage_refills(self, time: float, state: Array, inputs: Array) -> None:
        self._refilling = {refill: going for refill, going in self._refilling.items() if time < going[0]}
        for refill in self._system.model.refills:
            mass = state[self._state_index[refill.hopper]]
            lengths = [
                event.lasts
                for event in self._scenario.events
                if isinstance(event, RefillEvent)
                and event.hopper == refill.hopper
                and self._due(event.at, time)
            ]
            if refill not in self._refilling and (lengths or mass < _REFILL_BELOW * refill.capacity):
                period = self._system.period
                lasts = period * math.ceil(max(lengths, default=_REFILL_SECONDS) / period - 1e-6)
                self._refilling[refill] = (time + lasts - period / 2, (refill.capacity - mass) / lasts)
            inputs[self._input_index[refill.signal]] = float(refill in self._refilling)

    def _row(self, time: float, state: Array, inputs: Array) -> Row:
        values = self.inputs
        truth = dict(zip(self._truth_columns, self._truth(state, inputs)[0].tolist(), strict=True))
        shaken = {refill.hopper: refill.sigma for refill in self._refilling}
        for sensor in self._system.sensors:
            noise = self._scenario.noise * max(sensor.sigma, shaken.get(sensor.measures, 0.0))
            values[sensor.name] = truth[f"true.{sensor.measures}"] + noise * self._random.standard_normal()
        for event in self._scenario.events:
            if isinstance(event, Drift):
                values[event.sensor] += event.error(time)
            elif isinstance(event, Outlier) and self._due(event.at, time):
                values[event.sensor] += event.size
            elif isinstance(event, Dropout) and event.active(time):
                values[event.sensor] = math.nan
        return Row(time, values | truth)
