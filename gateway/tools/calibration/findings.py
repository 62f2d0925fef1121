"""What a calibration has found, as values to write and as words for the engineer."""

import math
from collections.abc import Iterator

from estimators.calibration.noise import Interval
from gateway.site.site import Site
from gateway.tools.calibration.search import Outcome
from gateway.tools.calibration.site_file import file_units

_POOR_BEYOND = 0.5  # of a constant, for half its interval
_SIGMA_KNOWN_WITHIN = 2.0  # the ratio of an interval's top to the value
_LEAST_SIGMA = 1e-3  # of the site's; data that are quieter than this have no noise to fit
_MANY_OUTLIERS = 0.1
_MISFIT_ABOVE = 10.0  # sigmas

Table = list[tuple[str, ...]]


def constants(outcome: Outcome) -> dict[str, float]:
    fitted = {
        n: float(f"{c.interval.value:.6g}") for n, c in outcome.calibration.constants.items() if not c.held
    }
    return fitted | {name: count.value for name, count in outcome.counts.items()}


def sigmas(site: Site, outcome: Outcome) -> dict[str, float]:
    """Those that the data determine."""
    found = {name: outcome.calibration.sensors[name].sigma for name in site.config.sensors}
    return {
        name: sigma.value
        for name, sigma in found.items()
        if sigma
        and _LEAST_SIGMA * site.config.sensors[name].sigma < sigma.highest < _SIGMA_KNOWN_WITHIN * sigma.value
    }


def constants_table(site: Site, outcome: Outcome) -> Table:
    rows: Table = [("Parameter", "Was", "Now", "95 % interval", "")]
    starts = outcome.solution.problem.start.tolist()
    for was, (name, constant) in zip(starts, outcome.calibration.constants.items(), strict=True):
        note = (
            "not identifiable"
            if constant.held
            else "poorly determined"
            if _poor(constant.interval, was)
            else ""
        )
        rows.append((name, f"{was:.5g}", f"{constant.interval.value:.5g}", _range(constant.interval), note))
    for name, count in outcome.counts.items():
        listed = ", ".join(map(str, count.plausible)) + ("" if count.bounded else " or more")
        note = "" if len(count.plausible) == 1 and count.bounded else "poorly determined"
        rows.append((name, str(site.config.model.whole_numbers()[name]), str(count.value), listed, note))
    return rows


def sensors_table(site: Site, outcome: Outcome) -> Table:
    """In the units of the site file."""
    rows: Table = [("Signal", "Readings", "Outliers", "RMSE", "Sigma was", "Fitted", "95 % interval")]
    for name, fit in outcome.calibration.sensors.items():
        table = site.config.sensors.get(name)
        factor = file_units(site, name) if table else 1.0
        sigma = Interval(*(factor * end for end in fit.sigma)) if fit.sigma else None
        rmse = f"{factor * fit.rmse:.3g}" if fit.readings else ""
        was = f"{factor * table.sigma:.3g}" if table else "reference"
        fitted = (f"{sigma.value:.3g}", _range(sigma, 3)) if sigma and table else ("", "")
        rows.append((name, str(fit.readings), str(fit.outliers), rmse, was, *fitted))
    return rows


def warnings(site: Site, outcome: Outcome) -> Iterator[str]:
    calibration, solution = outcome.calibration, outcome.solution
    held = [name for name, constant in calibration.constants.items() if constant.held]
    if not calibration.converged:
        yield "the fit has not converged; calibrate again from the new file, or fit fewer parameters"
    for was, (name, constant) in zip(solution.problem.start, calibration.constants.items(), strict=True):
        apart = f" apart from {', '.join(constant.partners)}" if constant.partners else ""
        remedy = "record a run that moves the inputs more, or add a sensor or a reference"
        if constant.held:
            yield f"the data cannot identify {name}{apart}, so it keeps its value; {remedy}"
        elif held and _poor(constant.interval, was) and not _poor(constant.given_held, was):
            given = f"{_range(constant.given_held)}, but only given the old {', '.join(held)}"
            yield f"{name} is {given}"
        elif _poor(constant.interval, was):
            yield f"the data barely identify {name}{apart}; {remedy}"
        if constant.at_bound and not constant.held:
            yield f"{name} ended on a bound, or at zero; check the model, or give it wider `bounds`"
    for name, count in outcome.counts.items():
        if len(count.plausible) > 1 or not count.bounded:
            yield f"the data cannot identify {name} exactly; record larger steps of concentration and flow"
    if solution.released:
        yield "a run does not begin as `start_from` assumes, so its start was fitted too; begin one at rest"
    written = sigmas(site, outcome)
    for name, fit in calibration.sensors.items():
        if name in site.config.sensors and name not in written:
            yield f"the data cannot identify the noise of {name}, so its sigma stays; record more readings"
        if fit.outliers > _MANY_OUTLIERS * fit.readings:
            yield f"{fit.outliers} readings of {name} were left out; the sensor was faulty, or the model is"
        if name in written and fit.rmse > _MISFIT_ABOVE * site.config.sensors[name].sigma:
            yield f"the model misses {name} by over 10 old sigmas; fit more parameters, or check the units"


def notes(site: Site, outcome: Outcome) -> Iterator[str]:
    variables = site.system.model.variables
    for name, anchor in outcome.solution.anchors.items():
        yield f"{name} is such that {anchor} is {variables[anchor].value or 0:g} when the first run begins"
    for simulation in outcome.solution.problem.simulations:
        for upset in simulation.upsets:
            name = outcome.solution.problem.simulator.states[upset.state].name
            yield f"{name} was upset in a run, which the fit has allowed for"
    for name in constants(outcome):
        if name in variables and (variables[name].noise or variables[name].jump):
            yield f"{name} may wander, so this is its mean over the first run"
        if name in variables and variables[name].start_from:
            yield f"{name} now starts from its fitted value, and no longer from {variables[name].start_from}"


def _poor(interval: Interval, was: float) -> bool:
    return interval.highest - interval.lowest > 2 * _POOR_BEYOND * (abs(interval.value) or abs(was) or 1.0)


def _range(interval: Interval, digits: int = 5) -> str:
    if math.isinf(interval.highest - interval.lowest):
        return "unbounded"
    return f"{interval.lowest:.{digits}g} to {interval.highest:.{digits}g}"
