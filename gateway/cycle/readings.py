"""The latest value of every tag, and the snapshot that is taken of them once a period."""

import math
from dataclasses import dataclass

import numpy as np

from estimators.interface import Array
from estimators.models.model import Variable
from estimators.models.system import System

_OLDEST_AGE = 2.0  # periods; a value that stays longer than this has simply not changed


@dataclass(frozen=True, slots=True)
class Snapshot:
    inputs: Array
    """The last usable value of each; NaN until there has been one."""
    mean_inputs: Array
    """Averaged over the time since the previous snapshot."""
    inputs_known: bool
    """False while any input is only held."""
    readings: Array
    ages: Array
    """Seconds from each reading's measurement to the snapshot."""
    source_lost: bool = False


class Readings:
    """Times are seconds on any one steady clock. A non-finite value is an unusable one."""

    def __init__(self, system: System) -> None:
        self._inputs = {variable.name: _HeldInput(variable) for variable in system.model.inputs}
        self._sensors = {sensor.name: (math.nan, 0.0) for sensor in system.sensors}
        self._oldest = _OLDEST_AGE * system.period

    def update(self, name: str, value: float, time: float) -> None:
        if name in self._inputs:
            self._inputs[name].update(value, time)
        else:
            self._sensors[name] = (value if math.isfinite(value) else math.nan, time)

    def forget_sensors(self) -> None:
        self._sensors = dict.fromkeys(self._sensors, (math.nan, 0.0))

    def unusable(self) -> list[str]:
        inputs = [name for name, held in self._inputs.items() if not held.known]
        return inputs + [name for name, (value, _) in self._sensors.items() if math.isnan(value)]

    def snapshot(self, time: float, *, source_lost: bool = False) -> Snapshot:
        inputs, sensors = self._inputs.values(), self._sensors.values()
        return Snapshot(
            inputs=np.array([held.value for held in inputs], dtype=float),
            mean_inputs=np.array([held.close_interval(time) for held in inputs], dtype=float),
            inputs_known=all(held.known for held in inputs),
            readings=np.array([value for value, _ in sensors], dtype=float),
            ages=np.array([min(time - measured, self._oldest) for _, measured in sensors], dtype=float),
            source_lost=source_lost,
        )


class _HeldInput:
    """An input holds from one update to the next, and is integrated so that short pulses count."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        self.value, self.known = math.nan, False
        self._integrated_until = -math.inf
        self._integral = self._duration = 0.0

    def update(self, value: float, time: float) -> None:
        if self._variable.boolean and math.isfinite(value):
            value = float(value != 0)  # some PLCs write true as -1 or 255
        lowest, highest = self._variable.bounds
        self.known = math.isfinite(value) and lowest <= value <= highest
        if self.known:
            self._integrate(time)
            self.value = value

    def close_interval(self, time: float) -> float:
        self._integrate(time)
        mean = self._integral / self._duration if self._duration else self.value
        self._integral = self._duration = 0.0
        return mean

    def _integrate(self, time: float) -> None:
        if time > self._integrated_until:
            if not math.isnan(self.value):
                self._integral += self.value * (time - self._integrated_until)
                self._duration += time - self._integrated_until
            self._integrated_until = time
