"""A result as the cells of a row."""

from gateway.cycle.result import Result
from gateway.historian.writing import cell

_FORECAST_COLUMNS = ("predicted", "predicted.sigma", "out_of_spec")


def result_columns(result: Result) -> dict[str, str]:
    columns = {}
    for name, output in (result.outputs | {f"{name}.lagged": o for name, o in result.lagged.items()}).items():
        columns[name], columns[f"{name}.sigma"] = cell(output.value), cell(output.sigma)
        columns[f"{name}.quality"] = output.status.quality
    for name, sensor in result.sensors.items():
        columns[f"{name}.gross_error"], columns[f"{name}.bias"] = (
            str(int(sensor.gross_error)),
            cell(sensor.bias),
        )
    if result.upsets:
        columns |= {f"{name}.upset": str(int(upset)) for name, upset in result.upsets.items()}
        columns["upset"] = result.upset_names
    for name, forecast in result.forecasts.items():
        columns |= {
            f"{name}.{part}": cell(value) for part, value in zip(_FORECAST_COLUMNS, forecast, strict=True)
        }
    if result.divert is not None:
        columns["divert"] = str(int(result.divert))
    for name, weights in result.weights.items():
        columns |= {f"{name}.weight{number}": cell(weight) for number, weight in enumerate(weights)}
    for name, field in result.fields.items():
        for suffix, values in (("", field.values), (".sigma", field.sigmas)):
            columns |= {f"{name}.{point}{suffix}": cell(value) for point, value in enumerate(values)}
        columns[f"{name}.quality"] = field.status.quality
    return columns | {"estimator": result.estimator, "solve_ms": f"{result.solve_ms:.4f}"}
