"""What the tags have delivered, and the snapshot that is taken of it once a period."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.interface import Array, Mask
from gateway.cycle.channels import InputChannel, LabChannel, SensorChannel
from gateway.site.site import Site

_STILL_CURRENT = 1.5  # periods; a notification that just missed its tick serves the next
_FEWEST_TO_DOUBT_ZEROS = 3


class LateReading(NamedTuple):
    sensor: int
    lag: int
    """How many samples before this one it belongs to."""
    value: float
    age: float
    """Seconds from its measurement to that sample."""


class LabResult(NamedTuple):
    name: str
    value: float
    age: float
    """Seconds from the taking of its sample to the snapshot."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    inputs: Array
    """The last usable value of each; NaN until there has been one."""
    mean_inputs: Array
    """Averaged over the time since the previous snapshot."""
    inputs_known: bool
    """False while any input is only held."""
    readings: Array
    """NaN where a sensor has no new reading for this sample."""
    ages: Array
    """Seconds from each reading's measurement to the snapshot."""
    standing: Mask
    """The sensors whose last reading is as recent as can be expected."""
    faulty: Mask
    """Those that are frozen or out of range."""
    late: tuple[LateReading, ...] = ()
    labs: tuple[LabResult, ...] = ()
    source_lost: bool = False

    @property
    def all_zero(self) -> bool:
        """As a PLC's tags are until its program runs. With few sensors it may be the truth."""
        return len(self.readings) >= _FEWEST_TO_DOUBT_ZEROS and not (self.readings.any() or self.inputs.any())

    def unheard(self) -> "Snapshot":
        """The same instant, had nothing arrived."""
        nothing = np.full_like(self.readings, np.nan)
        return replace(self, inputs_known=False, readings=nothing, late=(), labs=())


class Readings:
    """Times are seconds on any one steady clock. A non-finite value is an unusable one."""

    def __init__(self, site: Site, *, subscribed: bool) -> None:
        config, self._conversions = site.config, site.conversions
        self._period, self._current = config.period, _STILL_CURRENT if subscribed else 1.0
        self._inputs = {variable.name: InputChannel(variable) for variable in site.system.model.inputs}
        self._sensors = {
            name: SensorChannel(table, config.period, site.bad_after, subscribed=subscribed)
            for name, table in config.sensors.items()
        }
        self._labs = {name: LabChannel(table.delay) for name, table in config.labs.items()}
        self._channels: dict[str, InputChannel | SensorChannel | LabChannel]
        self._channels = {**self._inputs, **self._sensors, **self._labs}

    def update(self, name: str, value: float, time: float) -> None:
        """`value` is as the tag holds it."""
        if conversion := self._conversions.get(name):
            value = conversion.to_model(value)
        self._channels[name].update(value, time)

    def unusable(self) -> list[str]:
        inputs = [name for name, channel in self._inputs.items() if not channel.known]
        return inputs + [name for name, channel in self._sensors.items() if not channel.usable]

    def snapshot(self, time: float, *, source_lost: bool = False) -> Snapshot:
        inputs, sensors = self._inputs.values(), self._sensors.values()
        readings, ages, late = np.full(len(sensors), np.nan), np.zeros(len(sensors)), []
        for index, channel in enumerate(sensors):
            for number, (measured, value) in enumerate(reversed(channel.take(time))):
                periods = (time - measured) / self._period + 1e-6
                if number == 0 and periods < self._current:
                    readings[index], ages[index] = value, time - measured
                elif (lag := math.floor(periods)) > 0:
                    late.append(LateReading(index, lag, value, time - measured - lag * self._period))
        return Snapshot(
            inputs=np.array([channel.value for channel in inputs], dtype=float),
            mean_inputs=np.array([channel.close_interval(time) for channel in inputs], dtype=float),
            inputs_known=all(channel.known for channel in inputs),
            readings=readings,
            ages=ages,
            standing=np.array([channel.standing for channel in sensors]),
            faulty=np.array([channel.faulty for channel in sensors]),
            late=tuple(late),
            labs=tuple(
                LabResult(name, value, time - taken)
                for name, channel in self._labs.items()
                for taken, value in channel.take()
            ),
            source_lost=source_lost,
        )
