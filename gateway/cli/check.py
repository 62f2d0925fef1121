"""`check`: what a valid site amounts to, and what looks wrong with it all the same."""

from collections.abc import Iterable, Iterator

import numpy as np

from estimators.native.compiler import compiler_command
from gateway.cycle.cycle import Cycle
from gateway.cycle.readings import Snapshot
from gateway.cycle.stepping import answer
from gateway.site.site import Site


def describe(site: Site) -> Iterator[str]:
    config, system = site.config, site.system
    estimator = config.estimator
    primary = f"{estimator.kind}, {estimator.loss} loss"
    if estimator.kind != "ekf":
        primary += f", horizon {estimator.horizon}"
    if estimator.kind == "mhe":
        primary += f", {estimator.backend} back end"
    rows = {
        "Timing": f"every {config.period:g} s, within {config.deadline:g} s",
        "States": _names(state.name for state in system.model.states),
        "Estimated": _names(state.name for state in system.states[len(system.model.states) :]),
        "Inputs": _names(config.inputs),
        "Sensors": _names(config.sensors),
        "Outputs": _names(output.name for output in site.outputs),
        "Written back": _names(site.writes),
        "May jump": _names(state.name for state in system.states if state.jump and config.faults.enabled),
        "May be off": _names(
            s.name for s in system.sensors if (s.may_drift or s.may_shift) and config.faults.enabled
        ),
        "Diverts on": _names(
            f"{name} outside {list(limits)}" for name, limits in site.specifications.items()
        ),
        "Integration": f"{system.integration.method}, {system.integration.substeps} per period",
        "Estimator": primary,
        "Fallback": f"{config.fallback.kind}, {config.fallback.loss} loss",
        "C compiler": " ".join(
            compiler_command() or ["none found; MHE will be interpreted, which is slower"]
        ),
    }
    yield f"{site.path}: site {config.name} is valid."
    yield from (f"  {label:<13}{text}" for label, text in rows.items())
    if trouble := _trial(site):
        yield f"Warning: at the `nominal` values of the inputs and sensors, {trouble}."


def _trial(site: Site) -> str | None:
    """Run two cycles on what the model expects at its usual point."""
    system, cycle, estimator = site.system, Cycle(site), site.fallback()
    inputs = system.usual_inputs
    readings = system.observation(system.usual_state, inputs)[0].full().ravel()
    standing = np.ones(len(readings), dtype=bool)
    for _ in range(2):
        request = cycle.begin(Snapshot(inputs, inputs, True, readings, 0 * readings, standing, ~standing))
        result = cycle.finish(None if request is None else answer(estimator, request))
        if result.warning:
            return result.warning
    undefined = [name for name, output in result.outputs.items() if output.status.quality == "bad"]
    return f"{_names(undefined)} cannot be computed; check the equations" if undefined else None


def _names(names: Iterable[str]) -> str:
    return ", ".join(names) or "none"
