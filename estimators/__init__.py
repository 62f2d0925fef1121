"""State estimators on CasADi models. Nothing here opens a socket or reads a clock.

`__all__` is the supported surface, which docs/python.md describes.
"""

from estimators.filters.ekf import ExtendedKalmanFilter
from estimators.filters.unscented import UnscentedKalmanFilter
from estimators.interface import Estimate, Estimator, Failure, Sample
from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.models.model import Model, ModelBuilder, Variable
from estimators.models.system import Sensor, System
from estimators.native.compiler import Compiler

__all__ = [
    "Compiler",
    "Estimate",
    "Estimator",
    "ExtendedKalmanFilter",
    "Failure",
    "Loss",
    "Model",
    "ModelBuilder",
    "MovingHorizonEstimator",
    "Sample",
    "Sensor",
    "System",
    "UnscentedKalmanFilter",
    "Variable",
]
