"""A result as the values of the published tags."""

import math
from typing import NamedTuple

from gateway.cycle.quality import Status
from gateway.cycle.result import NO_ESTIMATOR, WEIGHING_ESTIMATOR, Result

_FORECAST_TAGS = ("Predicted", "Predicted.Sigma", "OutOfSpec")


class TagValue(NamedTuple):
    value: float | bool | int | str | list[float]
    status: Status = Status.GOOD


def tag_values(result: Result) -> dict[str, TagValue]:
    tags = {}
    for name, output in result.outputs.items():
        tags[f"Estimates.{name}"] = TagValue(output.value, output.status)
        tags[f"Estimates.{name}.Sigma"] = TagValue(output.sigma, output.status)
    for name, output in result.lagged.items():
        tags[f"Estimates.{name}.Lagged"] = TagValue(output.value, output.status)
        tags[f"Estimates.{name}.Lagged.Sigma"] = TagValue(output.sigma, output.status)
    for name, field in result.fields.items():
        tags[f"Estimates.{name}"] = TagValue(field.values, field.status)
        tags[f"Estimates.{name}.Sigma"] = TagValue(field.sigmas, field.status)
    for name, sensor in result.sensors.items():
        tags[f"Sensors.{name}.GrossError"] = TagValue(sensor.gross_error, sensor.status)
        tags[f"Sensors.{name}.Bias"] = TagValue(sensor.bias, sensor.status)
    for name, forecast in result.forecasts.items():
        status = result.outputs[name].status
        if math.isnan(forecast.predicted) and status.quality != "bad":
            status = Status.UNDEFINED
        for suffix, value in zip(_FORECAST_TAGS, forecast, strict=True):
            tags[f"Estimates.{name}.{suffix}"] = TagValue(value, status)
    if result.divert is not None:
        tags["Status.Divert"] = TagValue(result.divert)  # Good, as it is on when in doubt
    status = Status.HELD if result.estimator == NO_ESTIMATOR else Status.GOOD
    for name, upset in result.upsets.items():
        tags[f"Upsets.{name}"] = TagValue(upset, status)
    if result.upsets:
        tags["Status.Upset"] = TagValue(result.upset_names, status)
    status = Status.GOOD if result.estimator == WEIGHING_ESTIMATOR else Status.UNBACKED
    for name, weights in result.weights.items():
        tags |= {f"Noise.{name}.Weight{n}": TagValue(weight, status) for n, weight in enumerate(weights)}
    tags["Status.ActiveEstimator"] = TagValue(result.estimator)
    tags["Status.SolveTime"] = TagValue(result.solve_ms)
    tags["Status.Overruns"] = TagValue(result.overruns % 2**32)
    tags["Status.Heartbeat"] = TagValue(result.heartbeat % 2**32)
    return tags
