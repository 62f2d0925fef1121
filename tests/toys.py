"""An estimator, a plant and a published quantity, each as a contributor would add it."""

import functools
from dataclasses import replace
from typing import Literal

import numpy as np

from estimators import ExtendedKalmanFilter, ModelBuilder, Variable
from gateway.engine.published import each_output
from gateway.engine.quantities import Group, Quantity
from gateway.site.estimator_kinds.common import EstimatorTable
from gateway.site.plants.common import LibraryTable


class Cautious(ExtendedKalmanFilter):
    def __init__(self, system, loss, caution):
        super().__init__(system, loss)
        self.caution = caution

    def step(self, sample):
        return super().step(replace(sample, sigmas=sample.sigmas * self.caution))


class CautiousTable(EstimatorTable):
    kind: Literal["cautious"]
    caution: float = 2.0

    def recipe(self, plant):
        return functools.partial(Cautious, plant.system, self.loss_function, self.caution)


class BucketTable(LibraryTable):
    kind: Literal["bucket"]
    leak: float

    def equations(self, site):
        builder = ModelBuilder()
        level = builder.state(Variable("level", "m", 1.0, sigma=0.1, noise=0.001))
        builder.rates["level"] = builder.input(Variable("feed", value=0.1)) - self.leak * level
        return builder.build(["level"])


def _variance(result, output):
    return np.square(result.outputs[output.name].sigma).item(), result.outputs[output.name].status


VARIANCE = Group(
    each_output,
    "output",
    [Quantity("variance", "Sigma squared.", _variance, "Estimates.{name}.Variance", "{name}.variance")],
)
SITE = """
format = 1
name = "Bucket"
period = "100ms"
deadline = "100ms"
store.path = "store"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:softsensor:plant", security = "none" }
model = { kind = "bucket", leak = 0.1 }
estimator = { kind = "cautious", caution = 3.0 }
inputs.feed = { node = "s=feed" }
sensors.level = { node = "s=level", sigma = 0.01 }
"""

if __name__ == "__main__":
    from gateway.__main__ import main
    from gateway.engine.published import RESULT
    from gateway.site.estimator_kinds import ESTIMATORS
    from gateway.site.plants import PLANTS
    from tests import toys  # by that name, under which a worker finds them too

    ESTIMATORS.tables.append(toys.CautiousTable)
    PLANTS.tables.append(toys.BucketTable)
    RESULT.append(toys.VARIANCE)
    main()
