"""The simulated plant: the site's own model, integrated more finely, with a scenario's faults and noise."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimators.interface import Array
from estimators.models.model import Refill
from estimators.models.system import System
from estimators.native.buffers import Evaluator
from estimators.noise.regimes import Noise, Regime
from gateway.engine.readings import Row
from gateway.errors import BadInput
from gateway.site.site import BATCH, Site
from gateway.tools.simulator.gravimetric import GravimetricControl
from gateway.tools.simulator.instruments import Instruments
from gateway.tools.simulator.scenario import RefillEvent, Scenario, SetPoint, Stop, Upset

_FINER = 4
_REFILL_BELOW = 0.6  # of a hopper's capacity
_REFILL_SECONDS = 10.0


class _Refilling(NamedTuple):
    end: int
    mass_per_step: float
    signalled: bool


def truth_columns(site: Site) -> dict[str, str]:
    """The column or tag that holds each output's and each measured variable's true value."""
    names = [output.name for output in site.outputs] + site.system.measured
    names += [sensor.through for sensor in site.system.sensors if sensor.through]
    return {f"true.{name}": name for name in names}


class Plant:
    def __init__(self, site: Site, scenario: Scenario) -> None:
        self._site, self._scenario = site, scenario
        self._noise = site.noise or Noise.gaussian(site.system.noise_variance, site.system.sigmas)
        moved = {
            *scenario.wander,
            *(event.parameter for event in scenario.events if isinstance(event, Upset)),
        }
        model, integration = site.system.model, site.system.integration
        # A parameter can only move if it is carried with the states, which a sigma brings about.
        model = model.changed({v.name: {"sigma": 1.0} for v in model.parameters if v.name in moved})
        self._system = system = System(
            model,
            site.system.sensors,
            site.config.period,
            integration.method,
            _FINER * integration.substeps,
            adaptive=integration.adaptive,
        )
        self._state_index = {state.name: index for index, state in enumerate(system.states)}
        self._input_index = {variable.name: index for index, variable in enumerate(model.inputs)}
        colours = {f"{sensor.through}.error" for sensor in site.system.sensors}
        self._wander = np.array(
            [
                s.noise * scenario.noise if s.name in colours else scenario.wander.get(s.name, 0.0)
                for s in system.states
            ]
        )
        self._batch = {BATCH: 1.0} if site.config.batch else {}
        self._truth_columns = truth_columns(site)
        self._advance = Evaluator(system.advance)
        self._truth = Evaluator(system.select(list(self._truth_columns.values())))
        self.restart(scenario.seed)

    def restart(self, seed: int) -> None:
        """For another run of `rows`, with other noise."""
        site, scenario, system = self._site, self._scenario, self._system
        self._random = np.random.default_rng(seed)
        self._instruments = Instruments(site, scenario, self._random)
        self._inputs = system.usual_inputs.copy()
        self._feeder_controls = {
            name: GravimetricControl(flow, self.inputs[f"omega_{name}"], system.period)
            for name, flow in scenario.gravimetric.items()
        }
        self._refilling: dict[Refill, _Refilling] = {}

    @property
    def inputs(self) -> dict[str, float]:
        return dict(zip(self._input_index, self._inputs.tolist(), strict=True))

    def set_input(self, name: str, value: float) -> None:
        """In the model's unit, from the next row on. A value outside the input's range is ignored."""
        lowest, highest = self._system.model.variables[name].bounds
        if math.isfinite(value) and lowest <= value <= highest:
            self._inputs[self._input_index[name]] = value

    def rows(self) -> Iterator[Row]:
        """One row a period, for ever: what each tag would hold, and the truth in the model's units."""
        system, period = self._system, self._system.period
        state = system.usual_state.copy()
        for name in system.model.holdups if self._scenario.starts_empty else ():
            state[self._state_index[name]] = 0.0
        for step in itertools.count():
            time = round(step * period, 9)
            self._manage_refills(step, state)
            inputs, factors = self._inputs_at(step, time, state), self._upset_factors(time)
            regime = self._noise.regimes[self._noise.in_force(time, inputs)]
            if step and self._site.noise:
                self._disturb(state, regime)
            row = self._row(step, time, state * factors, inputs, regime)
            self._control_feeders(row)
            yield self._as_tags_hold_it(row)

            moved = self._advance(state * factors, inputs, period)[0]
            if not np.isfinite(moved).all():
                raise BadInput(
                    f"{self._site.path}: model: is not finite after {time:g} s of simulation; "
                    "give the inputs and sensors their `nominal` values, and check the equations"
                )
            count = len(system.model.states)
            state[:count] = moved[:count]
            for refill, going in self._refilling.items():
                state[self._state_index[refill.hopper]] += going.mass_per_step
            state += self._wander * math.sqrt(period) * self._random.standard_normal(len(state))
            if not self._site.noise:  # or else once the disturbance has been added
                np.clip(state, system.lower, system.upper, out=state)

    def _disturb(self, state: Array, regime: Regime) -> None:
        """By what the site says that the period just ended has added."""
        for index, found in regime.disturbances.items():
            place = self._state_index[self._site.system.states[index].name]
            state[place] += found.at(self._random.standard_normal())
        np.clip(state, self._system.lower, self._system.upper, out=state)

    def _as_tags_hold_it(self, row: Row) -> Row:
        for name in self._site.conversions.keys() & row.values.keys():
            row.values[name] = self._site.conversions[name].to_tag(row.values[name])
        return row

    def _inputs_at(self, step: int, time: float, state: Array) -> Array:
        """A reconciled input is a parameter, and is set in `state`."""
        stopped: list[str] = []
        for event in self._scenario.events:
            if isinstance(event, SetPoint) and self._site.periods(event.at) == step:
                if event.input in self._input_index:
                    self._inputs[self._input_index[event.input]] = event.value
                else:
                    state[self._state_index[event.input]] = event.value
            elif isinstance(event, Stop) and event.active(time):
                stopped += event.inputs or [v.name for v in self._system.model.inputs if not v.boolean]
        inputs = np.where([name in stopped for name in self._input_index], 0.0, self._inputs)
        for name, share in self._scenario.dither.items():
            inputs[self._input_index[name]] *= 1 + self._random.uniform(-share, share)
        return inputs

    def _upset_factors(self, time: float) -> Array:
        factors = np.ones(len(self._state_index))
        for event in self._scenario.events:
            if isinstance(event, Upset):
                factors[self._state_index[event.parameter]] *= event.factor_at(time)
        return factors

    def _manage_refills(self, step: int, state: Array) -> None:
        site = self._site
        self._refilling = {refill: going for refill, going in self._refilling.items() if step < going.end}
        for refill in self._system.model.refills:
            mass = state[self._state_index[refill.hopper]]
            wanted = [
                (event.lasts, event.signalled)
                for event in self._scenario.events
                if isinstance(event, RefillEvent)
                and (event.hopper, site.periods(event.at)) == (refill.hopper, step)
            ]
            if refill not in self._refilling and (wanted or mass < _REFILL_BELOW * refill.capacity):
                lasts, signalled = max(wanted, default=(_REFILL_SECONDS, True))
                steps = site.periods(lasts)
                self._refilling[refill] = _Refilling(
                    step + steps, (refill.capacity - mass) / steps, signalled
                )
            going = self._refilling.get(refill)
            self._inputs[self._input_index[refill.signal]] = float(going is not None and going.signalled)

    def _control_feeders(self, row: Row) -> None:
        for name, control in self._feeder_controls.items():
            speed, hopper = row.values[f"omega_{name}"], f"M_{name}"
            refilling = any(refill.hopper == hopper for refill in self._refilling)
            if wanted := control.next_speed(speed, row.values.get(hopper, math.nan), refilling=refilling):
                self.set_input(f"omega_{name}", wanted)

    def _row(self, step: int, time: float, state: Array, inputs: Array, regime: Regime) -> Row:
        truth = dict(zip(self._truth_columns, self._truth(state, inputs)[0].tolist(), strict=True))
        shaken = {refill.hopper: refill.sigma for refill in self._refilling}
        readings, times = self._instruments.read(step, truth, shaken, regime)
        return Row(
            time,
            dict(zip(self._input_index, inputs.tolist(), strict=True)) | readings | truth | self._batch,
            times,
        )
