"""Which outputs rest on an input that has left the range in which the model was fitted."""

from collections.abc import Sequence

import numpy as np

from estimators.diagnosis.sensor_coverage import driven_by
from estimators.interface import Mask, Sample
from gateway.site.site import Site


class FittedRanges:
    def __init__(self, site: Site, outputs: Sequence[str]) -> None:
        ranges = [site.config.inputs[variable.name].fitted_range for variable in site.system.model.inputs]
        self._lowest, self._highest = np.reshape([r or (-np.inf, np.inf) for r in ranges], (-1, 2)).T
        self._driven = driven_by(site.system, outputs) if any(ranges) else None

    def exceeded(self, sample: Sample) -> bool | Mask:
        if self._driven is None:
            return False
        values = np.array([sample.inputs, sample.mean_inputs])
        return np.asarray(self._driven @ ((values < self._lowest) | (values > self._highest)).any(axis=0))
