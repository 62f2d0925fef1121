"""The dryer's runs: the full-order plant, the reduced model beside it, and filters from random starts."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from estimators.filters.algebraic import AlgebraicFilter
from estimators.interface import Array, Estimate, Failure
from estimators.models.dryer.model import fluid_bed_dryer
from estimators.models.integration import implicit_step
from estimators.models.model import Model
from estimators.models.system import usual_value
from estimators.native.buffers import Evaluator
from gateway.errors import BadInput
from gateway.site.documents import read_bytes
from gateway.site.plants.dryer import DryerTable
from gateway.site.plants.dryer_maps import maps_in
from gateway.site.site import Site
from gateway.tools.studies.runs import shipped_site

WATCHED = 120  # samples after a random start
_STAYS = 30  # of those, at the end
_SETTLING = 200
_MEAN_HOLD = 150  # samples
_RANGES = {
    "m_air": (16.0, 24.0),
    "vibration": (3.5, 6.5),
    "T_air": (50.0, 70.0),
    "humidity": (0.03, 0.08),
    "dP": (5.9, 7.2),
    "m_solid": (0.85, 1.15),
    "m_liquid": (0.17, 0.23),
}
_WITHIN = np.array(
    [5e-3, 0.05, 0.02, 0.01]
)  # the profile's RMS in kg/kg; shares of the hold-up, porosity and T_sat


@dataclass(frozen=True)
class Trajectory:
    """A row for each sample. Its inputs held over the period before it."""

    inputs: Array
    profiles: Array
    others: Array
    """The hold-up and the algebraic variables."""
    seconds: float
    """CPU time for a step."""


@dataclass(frozen=True)
class Start:
    settled_after: float
    """In seconds; infinite if it has not."""
    error: float
    """The profile's RMS at the end."""
    seconds: float


def dryer_site(overrides: Sequence[str], **keys: int) -> Site:
    """With the profile at every cell. As in the paper, the filters know the drying constant."""
    site = shipped_site(
        "dryer",
        "model.parameters={}",
        *overrides,
        "model.points=2000",
        *(f"model.{k}={v}" for k, v in keys.items()),
    )
    if not isinstance(site.config.model, DryerTable) or len(site.system.states) > len(
        site.system.model.states
    ):
        raise BadInput(
            "--set: the study needs the dryer with no estimated parameter; leave that key as it is"
        )
    return site


def varying_inputs(site: Site, samples: int, seed: int) -> Array:
    """Each input steps to anywhere in its range, about every five minutes."""
    random, columns = np.random.default_rng(seed), []
    for variable in site.system.model.inputs:
        held = np.cumsum(random.uniform(size=samples) < 1 / _MEAN_HOLD)
        columns.append(random.uniform(*_RANGES[variable.name], samples + 1)[held])
    return np.array(columns).T


def full_order_run(site: Site, inputs: Array) -> Trajectory:
    table = site.config.model
    assert isinstance(table, DryerTable)
    path = site.path.parent / table.maps
    model = fluid_bed_dryer(table.bed, maps_in(path, read_bytes(path)), None)
    return _run(replace(model, parameters=site.system.model.parameters), inputs, site.config.period, None)


def reduced_run(site: Site, inputs: Array) -> Trajectory:
    return _run(site.system.model, inputs, site.config.period, site.system.model.fields[0].weights)


def _run(model: Model, inputs: Array, period: float, weights: Array | None) -> Trajectory:
    x, z, u, _ = model.equations.sx_in()
    equations = ca.Function(
        "fixed", [x, z, u], model.equations(x, z, u, [p.value for p in model.parameters])[:2]
    )
    state, algebraics = (
        np.array([usual_value(v) for v in group]) for group in (model.states, model.algebraics)
    )
    step, rows = Evaluator(implicit_step(equations, np.r_[np.full(len(state), 0.1), algebraics], 1)), []
    started = time.process_time()
    for held in (*[inputs[0]] * _SETTLING, *inputs):
        state, algebraics = step(state, algebraics, held, period)
        rows.append(np.r_[state, algebraics])
    seconds, (states, others) = (
        (time.process_time() - started) / len(rows),
        np.hsplit(np.array(rows[_SETTLING:]), [-2]),
    )
    profiles = states[:, :-1] if weights is None else states @ weights.T
    return Trajectory(inputs, profiles, np.c_[states[:, -1], others], seconds)


@functools.lru_cache(maxsize=16)
def _filter(overrides: tuple[str, ...], cells: int, order: int, variant: int) -> tuple[Site, AlgebraicFilter]:
    site = dryer_site(overrides, cells=cells, order=order)
    return site, AlgebraicFilter(site.system, site.config.estimator.loss_function, augmented=variant == 2)


def from_a_random_start(
    truth: Trajectory,
    seed: int,
    overrides: Sequence[str],
    order: int,
    variant: int,
    *,
    read: bool = True,
    samples: int = WATCHED,
) -> Start:
    """Somewhere in the run, with random states, algebraic variables and covariance. Its time includes the
    whole profile and its sigmas."""
    site, estimator = _filter(tuple(overrides), truth.profiles.shape[1], order, variant)
    system, field, random = site.system, site.system.model.fields[0], np.random.default_rng([seed, 2])
    first = random.integers(len(truth.inputs) - samples + 1)
    profile = np.interp(np.linspace(0, 5, len(field.weights)), range(6), random.uniform(0.0, 0.4, 6))
    mean: Array = np.linalg.lstsq(field.weights, profile)[0].astype(float) if order else np.r_[profile, 0.0]
    mean[-1] = system.usual_state[-1] * random.uniform(0.2, 3.0)
    estimator.reset(Estimate(mean, np.diag(system.initial_variance * 10 ** random.uniform(-2, 2))))
    estimator.algebraics = random.uniform([0.05, 0.0], [0.95, 90.0])

    errors, seconds = np.full((samples, len(_WITHIN)), np.inf), 0.0
    for k, noise in enumerate(
        system.sigmas * random.standard_normal((samples, 1)) if read else np.full((samples, 1), np.nan)
    ):
        sample = system.sample(truth.inputs[first + k], truth.profiles[first + k, -1] + noise, first=not k)
        started = time.process_time()
        if isinstance(estimate := estimator.step(sample), Failure):
            break
        profile = field.of(estimate)[0]
        seconds += time.process_time() - started
        others = np.r_[estimate.mean[-1], estimator.algebraics] / truth.others[first + k] - 1
        errors[k] = np.sqrt(np.mean((profile - truth.profiles[first + k]) ** 2)), *np.abs(others)
    last_astray = np.flatnonzero(~(errors <= _WITHIN).all(axis=1)).max(initial=-1)
    settled = (last_astray + 1) * system.period if last_astray < samples - _STAYS else np.inf
    return Start(float(settled), float(errors[-1, 0]), seconds / samples)
