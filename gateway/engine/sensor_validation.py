"""Which sensors are at fault, which are trusted, and which parameters are upset."""

import math

import numpy as np

from estimators.diagnosis.gross_errors import FlagSettings, GrossErrorMonitor, biased
from estimators.diagnosis.lockout import LockOuts, Responses
from estimators.diagnosis.readout import Readout
from estimators.diagnosis.residual_means import ResidualMeans
from estimators.diagnosis.upsets import Parameter, UpsetMonitor
from estimators.interface import Array, Mask, Sample, Saved
from gateway.engine.quality import Status
from gateway.engine.readings import Snapshot
from gateway.engine.result import SensorHealth
from gateway.site.site import Site

_FITTED_WITHIN = 5.0  # sigmas of the sensor


class SensorValidation:
    """From one start of the estimate to the next."""

    def __init__(self, site: Site, responses: Responses) -> None:
        self.lock_outs = LockOuts(site.system, responses, site.believe_after)
        self.residual_means = ResidualMeans(len(site.system.sensors))
        self.late_residuals = np.full(len(site.system.sensors), np.nan)
        """Of the late readings that were judged in this period."""
        self._settings = settings = FlagSettings(**site.config.flags.model_dump(exclude={"believe_after"}))
        self._monitors = {name: GrossErrorMonitor(settings) for name in site.config.sensors}
        self._fitted = np.zeros(len(self._monitors), dtype=bool)
        self._silent_for = np.zeros(len(self._monitors))
        self._unknown_bias, self._sigmas = site.system.offsets.any(axis=1), site.system.sigmas
        self._biased, self._biases = np.zeros_like(self._fitted), np.zeros_like(self._silent_for)
        patience = site.periods(site.config.faults.accept_after)
        self._upsets = {
            name: UpsetMonitor(site.system.model.variables[name], site.config.period, patience)
            for name in site.upsets
        }

    @property
    def flagged(self) -> Mask:
        """The sensors that disagree with the estimate."""
        return np.array([monitor.flagged for monitor in self._monitors.values()], dtype=bool)

    @property
    def unexplained(self) -> Mask:
        """Those of them without a bias among the unknowns, which would soon account for it."""
        return self.flagged & ~self._unknown_bias

    @property
    def prompt(self) -> Mask:
        """The sensors with an on-time reading in one of the last two samples."""
        return self._silent_for < 2

    @property
    def upsets(self) -> dict[str, bool]:
        return {name: monitor.upset for name, monitor in self._upsets.items()}

    @property
    def upset_sizes(self) -> dict[str, float]:
        return {name: monitor.size for name, monitor in self._upsets.items()}

    def save(self) -> Saved:
        return {
            "monitors": {name: monitor.save() for name, monitor in self._monitors.items()},
            "upsets": {name: monitor.save() for name, monitor in self._upsets.items()},
            "lock_outs": self.lock_outs.save(),
            "residual_means": self.residual_means.save(),
            "late_residuals": self.late_residuals.copy(),
            "fitted": self._fitted.copy(),
            "silent_for": self._silent_for,
            "biased": self._biased,
            "biases": self._biases,
        }

    def restore(self, saved: Saved) -> None:
        for name, monitor in self._monitors.items():
            monitor.restore(saved["monitors"][name])
        for name, upset in self._upsets.items():
            upset.restore(saved["upsets"][name])
        self._fitted, self._silent_for = saved["fitted"].copy(), saved["silent_for"]
        self._biased, self._biases = saved["biased"], saved["biases"]
        if "lock_outs" in saved:  # format 1 has none of these
            self.lock_outs.restore(saved["lock_outs"])
            self.residual_means.restore(saved["residual_means"])
            self.late_residuals = saved["late_residuals"].copy()

    def forget(self, sensor: int) -> None:
        self._monitors[list(self._monitors)[sensor]] = GrossErrorMonitor(self._settings)
        self.residual_means.forget(sensor)
        self.distrust(sensor)

    def weigh(self, readout: Readout, sample: Sample, only: int | None = None) -> None:
        """Take in the residuals of a sample, or that of one late reading."""
        residuals, deviations = readout.residuals.tolist(), readout.residual_sigmas.tolist()
        if only is None:
            self._silent_for = np.where(np.isfinite(readout.residuals), 0, self._silent_for + 1)
            if self._unknown_bias.any():
                self._biases = readout.biases
                self._biased = biased(
                    self._biased, readout.biases, readout.bias_sigmas, self._sigmas, self._settings
                )
        scores = np.full(len(residuals), np.nan)
        for index, monitor in enumerate(self._monitors.values()):
            if only in (None, index) and math.isfinite(residuals[index]):
                monitor.update(residuals[index], deviations[index])
                # While the state is vague, a reading can be left unfitted without being surprising.
                self._fitted[index] = abs(residuals[index]) <= _FITTED_WITHIN * sample.sigmas[index]
                self.lock_outs.note_reading(
                    index, sample.readings[index], residuals[index], flagged=monitor.flagged
                )
                scores[index] = 0.0 if monitor.flagged else residuals[index] / deviations[index]
                if only is not None:
                    self.late_residuals[index] = residuals[index]
        self.residual_means.note(scores)

    def distrust(self, sensor: int) -> None:
        """Until it has a reading that can be used."""
        self._fitted[sensor] = False

    def watch_parameters(self, parameters: list[Parameter]) -> None:
        for monitor, parameter in zip(self._upsets.values(), parameters, strict=True):
            monitor.update(parameter)

    def trusted(self, snapshot: Snapshot) -> Mask:
        return snapshot.standing & self._fitted & ~self.flagged & ~self._biased

    def health(self, snapshot: Snapshot, corrections: Array) -> dict[str, SensorHealth]:
        current = (snapshot.standing | snapshot.faulty).tolist()
        statuses = [Status.GOOD if known else Status.HELD for known in current]
        for sensor in snapshot.out_of_service:
            statuses[sensor] = Status.OUT_OF_SERVICE
        flagged = self.flagged
        # What an estimated bias leaves of the residual is only noise, unless it is left unfitted.
        left = np.where(
            (flagged & ~self._fitted) | ~self._unknown_bias,
            [monitor.bias for monitor in self._monitors.values()],
            0.0,
        )
        faults, biases = flagged | snapshot.faulty | self._biased, left + corrections + self._biases
        return dict(
            zip(self._monitors, map(SensorHealth, faults.tolist(), biases.tolist(), statuses), strict=True)
        )
