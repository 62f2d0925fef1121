"""Fits a site's constants, and finds the number of compartments of its blenders."""

import fnmatch
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from estimators.calibration.calibration import Calibration, Solution, assess, fit_constants
from estimators.calibration.fitting import NotFinite
from estimators.calibration.simulation import Simulator
from estimators.calibration.stretch import Stretch
from estimators.models.expressions import suggestion
from estimators.models.model import Variable
from estimators.models.system import Sensor
from gateway.errors import BadInput
from gateway.site.site import Site, site_from
from gateway.tools.calibration.site_file import with_constants

MOST_CONSTANTS = 50
MOST_COMPARTMENTS = 30
_PLAUSIBLE_WITHIN = 6.0  # of the best chi-square
_HOPELESS_ABOVE = 50.0
_WORSE_IN_A_ROW = 2
_LEAST_SHARE = 1e-4  # of its first value, for a constant that keeps its sign
_REFERENCE_SIGMA = 0.01  # of a reference's range; only a floor for its spread


@dataclass(frozen=True)
class Count:
    value: int
    plausible: list[int]
    bounded: bool
    """Whether some higher number was ruled out."""


@dataclass(frozen=True)
class Outcome:
    calibration: Calibration
    solution: Solution
    counts: dict[str, Count] = field(default_factory=dict)


def chosen_names(site: Site, patterns: Iterable[str]) -> list[str]:
    """Each of `patterns` is a list of names, in which * stands for anything."""
    biases = [sensor.bias for sensor in site.system.sensors]
    known = [
        *(p.name for p in site.system.model.parameters if p.name not in biases),
        *site.config.model.whole_numbers(),
    ]
    chosen = []
    for pattern in filter(None, (part.strip() for text in patterns for part in text.split(","))):
        found = [name for name in known if fnmatch.fnmatchcase(name, pattern)]
        found = found or [name for name in known if name.startswith(f"{pattern}_")]
        if not found:
            raise BadInput(f"--fit {pattern}: is not a parameter of the model; {suggestion(pattern, known)}")
        chosen += found
    if len(set(chosen)) > MOST_CONSTANTS:
        raise BadInput(f"--fit: names over {MOST_CONSTANTS} parameters; fit them in groups")
    return list(dict.fromkeys(chosen))


def calibrate(
    site: Site,
    stretches: Sequence[Stretch],
    names: Sequence[str],
    references: Sequence[str] = (),
    on_iteration: Callable[[], None] = lambda: None,
) -> Outcome:
    fitter = _Fitter(
        site,
        stretches,
        [name for name in names if name not in site.config.model.whole_numbers()],
        references,
        on_iteration,
    )
    numbers = {name: number for name, number in site.config.model.whole_numbers().items() if name in names}
    try:
        best = fitter.fit(numbers, None)
    except NotFinite:
        raise BadInput(
            f"{site.path}: model: is not finite when run through these data; check the inputs' units and "
            "ranges, and give the parameters values that are roughly right"
        ) from None
    counts = {}
    for _ in range(min(len(numbers), 2)):  # one blender's number bears on the next one's
        for name in numbers:
            counts[name], best = _search(fitter, numbers, name, best)
            numbers[name] = counts[name].value
    return Outcome(assess(best), best, counts)


def _bounded(site: Site, name: str) -> Variable:
    """Without `bounds`, a constant keeps its sign: a negative conductance may well fit better."""
    variable = site.system.model.variables[name]
    if not variable.value or variable.estimated or site.config.model.may_change_sign(name):
        return variable
    if variable.bounds not in ((-math.inf, math.inf), (0.0, math.inf)):
        return variable
    near_zero = _LEAST_SHARE * variable.value
    return replace(variable, bounds=(near_zero, math.inf) if near_zero > 0 else (-math.inf, near_zero))


class _Fitter:
    def __init__(
        self,
        site: Site,
        stretches: Sequence[Stretch],
        names: list[str],
        references: Sequence[str],
        on_iteration: Callable[[], None],
    ) -> None:
        self.site, self._stretches, self._names, self._on_iteration = site, stretches, names, on_iteration
        self._sensors = list(site.system.sensors)
        for name in references:
            values = np.concatenate([stretch.of(len(self._sensors))[1] for stretch in stretches])
            size = float(np.ptp(np.quantile(values, [0.05, 0.95])) or abs(values[0])) if values.size else 0.0
            self._sensors.append(Sensor(name, name, _REFERENCE_SIGMA * size or 1.0))

    def fit(self, numbers: Mapping[str, int], near: Solution | None) -> Solution:
        """Again if the fitted model is so much faster that it needs a finer integration."""
        site = self._with(numbers, near)
        for _ in range(3):
            system = site.system
            model = system.model.changed({name: vars(_bounded(self.site, name)) for name in self._names})
            simulator = Simulator(model, self._sensors, system.period, system.integration, self._names)
            start, guess = (near.problem.start, near.fit.constants) if near else (None, None)
            near = fit_constants(simulator, self._stretches, start, guess, self._on_iteration)
            try:
                site = self._with(numbers, near)
            except BadInput:  # such as a constant at zero, which is reported once it is final
                break
            needed = site.system.integration
            if system.integration.method == "radau" or needed == replace(
                system.integration, substeps=min(needed.substeps, 2 * system.integration.substeps)
            ):
                break
        assert near is not None
        return near

    def _with(self, numbers: Mapping[str, int], near: Solution | None) -> Site:
        values = dict(zip(self._names, near.fit.constants.tolist(), strict=True)) if near else {}
        return site_from(self.site.path, with_constants(self.site, self.site.document, {**values, **numbers}))


def _search(
    fitter: _Fitter, numbers: Mapping[str, int], name: str, known: Solution
) -> tuple[Count, Solution]:
    """Outwards from the present number, in each direction until the fit has become clearly worse."""
    tried, bounded = {numbers[name]: known}, True

    def excess(number: int) -> float:
        best = min(tried.values(), key=lambda solution: solution.misfit)
        return tried[number].cost_beside(best) - min(other.cost_beside(best) for other in tried.values())

    for step in (1, -1):
        if excess(numbers[name]) > 3 * _PLAUSIBLE_WITHIN:
            break
        number, near, worse, level = numbers[name] + step, known, 0, 0
        while 1 <= number <= max(MOST_COMPARTMENTS, numbers[name]) and worse < _WORSE_IN_A_ROW and level < 5:
            try:
                tried[number] = near = fitter.fit({**numbers, name: number}, near)
            except (BadInput, NotFinite):  # the site may name a compartment that is now gone
                break
            worse = worse + 1 if excess(number) > _PLAUSIBLE_WITHIN else 0
            worse += excess(number) > _HOPELESS_ABOVE
            level = level + 1 if abs(excess(number) - excess(number - step)) < _PLAUSIBLE_WITHIN / 2 else 0
            number += step
        bounded = bounded if step < 0 else worse > 0
    plausible = sorted(number for number in tried if excess(number) <= _PLAUSIBLE_WITHIN)
    before = fitter.site.config.model.whole_numbers()[name]
    value = before if before in plausible and len(plausible) > 2 else min(tried, key=excess)
    return Count(value, plausible, bounded), tried[value]
