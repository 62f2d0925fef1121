"""From the site's descriptions of its noise to their distributions."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from estimators.models.expressions import suggestion
from estimators.models.model import Model
from estimators.noise.distribution import (
    UNBOUNDED,
    Distribution,
    NoiseError,
    from_mixture,
    from_name,
    from_samples,
)
from estimators.noise.mixture import Mixture
from estimators.noise.regimes import Noise, Regime, Switch
from gateway.errors import BadInput
from gateway.site.columns import numbered_column
from gateway.site.conversion import Conversion
from gateway.site.documents import Problem, read_bytes
from gateway.site.noise_schema import NoiseTable, RegimeTable
from gateway.site.schema import SiteTable

_ON = (0.5, math.inf)


class NoiseReader:
    """`config` is in the model's units, but for its tables of noise."""

    def __init__(self, folder: Path, config: SiteTable, units: Mapping[str, Conversion]) -> None:
        self._folder, self._config, self._units = folder, config, units
        self.problems: list[Problem] = []
        self.digests: list[str] = []
        """The SHA-256 of each file of samples."""

    def applied(self, model: Model) -> tuple[Noise, Model, SiteTable]:
        """The noise; and the model and the site, with the usual regime's sigmas in place of their own."""
        config = self._config
        states = [*model.states, *(p for p in model.parameters if p.estimated)]
        self._states = {state.name: state.noise * math.sqrt(config.period) for state in states}
        sensors = {name: table.sigma for name, table in config.sensors.items()}
        variance, sigmas = np.array(list(self._states.values())) ** 2, np.array(list(sensors.values()))

        disturbances = self._disturbances("model", config.model.disturbances)
        own = {name: table.noise for name, table in config.sensors.items() if table.noise}
        errors = self._errors("sensors.{}.noise", own)
        regimes = [usual := Regime(variance, sigmas, disturbances, errors)]
        for name, table in config.model.regimes.items():
            key = f"model.regimes.{name}"
            changed = (
                self._disturbances(key, table.disturbances),
                self._errors(key + ".sensors.{}", table.sensors),
            )
            switch = self._switch(key, table, [variable.name for variable in model.inputs])
            regimes.append(Regime(variance, sigmas, disturbances | changed[0], errors | changed[1], switch))

        changes = {
            states[n].name: {"noise": d.sigma / math.sqrt(config.period)} for n, d in disturbances.items()
        }
        tables = {
            name: table.model_copy(update={"sigma": sigma})
            for (name, table), sigma in zip(config.sensors.items(), usual.sigmas.tolist(), strict=True)
        }
        return Noise(regimes), model.changed(changes), config.model_copy(update={"sensors": tables})

    def _disturbances(self, within: str, tables: Mapping[str, NoiseTable]) -> dict[int, Distribution]:
        found = {}
        for name, table in tables.items():
            key = f"{within}.disturbances.{name}"
            if name not in self._states:
                remedy = suggestion(name, self._states)
                self.problems.append((key, f"is not a state or an estimated parameter; {remedy}"))
            elif distribution := self._distribution(key, table, self._states[name]):
                found[list(self._states).index(name)] = distribution
        return found

    def _errors(self, pattern: str, tables: Mapping[str, NoiseTable]) -> dict[int, Distribution]:
        found, sensors = {}, self._config.sensors
        for name, table in tables.items():
            key, gain = pattern.format(name), self._units.get(f"sensors.{name}", Conversion()).gain
            if name not in sensors:
                self.problems.append((key, f"is not a sensor; {suggestion(name, sensors)}"))
            elif distribution := self._distribution(key, table, sensors[name].sigma / gain):
                found[list(sensors).index(name)] = distribution.scaled(gain)
        return found

    def _switch(self, key: str, table: RegimeTable, inputs: list[str]) -> Switch:
        times = table.at or 0.0, table.lasts or math.inf, table.every or math.inf
        if table.input is None:
            return Switch(*times)
        if table.input not in inputs:
            self.problems.append(
                (f"{key}.input", f"is not among the `inputs`; {suggestion(table.input, inputs)}")
            )
            return Switch()
        lowest, highest = map(
            self._units.get(f"inputs.{table.input}", Conversion()).to_model, table.between or _ON
        )
        return Switch(*times, inputs.index(table.input), (lowest, highest))

    def _distribution(self, key: str, table: NoiseTable, replaced: float) -> Distribution | None:
        try:
            with np.errstate(all="ignore"):
                return self._described(table, replaced)
        except NoiseError as error:
            self.problems.append((key, str(error)))
        except BadInput as error:
            self.problems.append((f"{key}.samples", str(error)))
        return None

    def _described(self, table: NoiseTable, replaced: float) -> Distribution:
        bounds = table.bounds or UNBOUNDED
        if table.samples is not None:
            content = read_bytes(path := self._folder / table.samples)
            self.digests.append(hashlib.sha256(content).hexdigest())
            samples = np.array(list(numbered_column(path, content, table.column).values()))
            return from_samples(samples, bounds, table.components)
        if table.weights is not None:
            weights, means = np.array(table.weights), table.means or [0.0] * len(table.weights)
            mixture = Mixture(weights / weights.sum(), np.array(means), np.array(table.sigmas))
            return from_mixture(mixture, bounds, table.components)
        mean, sigma = table.mean, table.sigma or replaced
        if (
            table.distribution == "uniform"
            and table.bounds
            and not {"mean", "sigma"} & table.model_fields_set
        ):
            mean, sigma = sum(bounds) / 2, (bounds[1] - bounds[0]) / math.sqrt(12)
        if not 1e-100 <= sigma <= 1e100:
            raise NoiseError("has no width; give it a `sigma`, or finite `bounds` if it is uniform")
        return from_name(table.distribution, mean, sigma, table.shape, bounds, table.components)
