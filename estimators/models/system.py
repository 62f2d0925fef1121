"""A model with its sensors and its period: the discrete-time system that estimators work on."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import get_args

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from estimators.arguments import require_among, require_positive, require_whole
from estimators.interface import Array, Estimate, Expression, Sample
from estimators.models.constraints import excesses, is_equality
from estimators.models.integration import Method, choose_integration, discretise, solved, symbols
from estimators.models.model import Model, Variable
from estimators.models.steady import at_rest
from estimators.native.buffers import Evaluator

CONSTRAINT_SLACK = 1e-7  # of the states' typical sizes


@dataclass(frozen=True)
class Sensor:
    name: str
    measures: str
    sigma: float
    usual: float = math.nan
    """A typical reading, if one is known."""
    may_drift: bool = False
    may_shift: bool = False
    bias: str | None = None
    """The model's parameter that adds to its readings."""


class System:
    """x' = advance(x, u, seconds) + noise,  readings = expected(x, u) + noise.

    x holds the model's states and then its estimated parameters, which are random walks. Algebraic
    variables are solved for wherever they are needed. Jacobians are stored transposed, which NumPy reads
    as the matrix itself.
    """

    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        period: float,
        method: Method | None = None,
        substeps: int | None = None,
    ) -> None:
        _check_arguments(model, sensors, period, method, substeps)
        self.model, self.sensors, self.period = model, tuple(sensors), period
        self.states = model.states + tuple(p for p in model.parameters if p.estimated)
        self._unstated = not any(state.uncertainty_stated for state in self.states)
        self.lower, self.upper = np.array([state.bounds for state in self.states]).T.copy()
        self.measured = [sensor.measures for sensor in sensors]
        self.offsets = np.array(
            [[state.name == s.bias for state in self.states] for s in sensors], dtype=float
        )
        """offsets @ x are the sensors' biases."""
        self.sigmas = np.array([sensor.sigma for sensor in sensors], dtype=float)
        self.initial_variance = np.array([state.sigma**2 for state in self.states], dtype=float)
        self.noise_variance = np.array([state.noise**2 * period for state in self.states], dtype=float)
        self.usual_inputs = np.array([usual_value(variable) for variable in model.inputs], dtype=float)

        self.equations, self._settled = self._equations()
        """(x, z, u) -> dx/dt, the algebraic residuals, and every variable of the model."""
        self.rate, self._variables = self._with_algebraics_solved()
        starts = self._starts([sensor.usual for sensor in sensors])
        guesses = [
            usual_value(s) if start is None else start for start, s in zip(starts, self.states, strict=True)
        ]
        self.usual_state = self._initial(guesses, self.usual_inputs)
        sizes = np.fmax(np.abs(self.usual_state), np.sqrt(self.initial_variance + self.noise_variance))
        self.scale = np.where(sizes > 0, sizes, 1.0)
        """A typical size for each state."""
        if model.starts_steady and (rest := self.steady(self.usual_estimate, self.usual_inputs)):
            self.usual_state = rest.mean
        highest = np.array([variable.bounds[1] for variable in model.inputs])
        highest = np.where(np.isfinite(highest), highest, self.usual_inputs)
        self.integration = choose_integration(
            self.rate, self.usual_state, self.usual_inputs, highest, period, method, substeps
        )
        self.advance = discretise(self.rate, self.integration, self.scale)
        self.expected = self._of_variables("expected", self.readings_of)
        self.observation = with_jacobian("observation", self.expected)
        self.constraints, self.equalities = self._constraints()
        """(x, u) -> what must not be positive, in units of the states' typical sizes; and the rows that must
        be zero. The row after each of those is its negative."""

    @property
    def usual_estimate(self) -> Estimate:
        return Estimate(self.usual_state, np.diag(self.initial_variance))

    @property
    def transition(self) -> ca.Function:
        return self._transitions[0]

    @property
    def sparse_transition(self) -> ca.Function:
        return self._transitions[1]

    @functools.cached_property
    def _transitions(self) -> tuple[ca.Function, ca.Function]:
        """For a large implicit step this takes seconds, which a simulation need not spend."""
        sparse = with_jacobian("transition", self.advance, dense=False)
        if sparse.is_a("SXFunction"):
            return with_jacobian("transition", self.advance), sparse
        arguments = symbols(sparse)
        return ca.Function("transition", arguments, [ca.densify(part) for part in sparse(*arguments)]), sparse

    @functools.cached_property
    def _rate_and_slopes(self) -> ca.Function:
        return with_jacobian("slopes", self.rate)

    def __getstate__(self) -> dict[str, object]:
        """So that no solver process has to differentiate it again."""
        return vars(self) | {"_transitions": self._transitions}

    def select(self, names: Sequence[str]) -> ca.Function:
        """(x, u) -> the named variables."""
        return self._of_variables("select", lambda _, variables: self._named(variables, names))

    def readings_of(self, x: Expression, variables: Expression) -> Expression:
        """What the sensors show, given the states and every variable of the model."""
        return self._named(variables, self.measured) + ca.mtimes(ca.sparsify(self.offsets), x)

    def prior(self, inputs: Array, readings: Array) -> Estimate | None:
        """What is known before the first sample, or None while a reading that it needs is absent."""
        self._check_lengths(inputs=inputs, readings=readings)
        values = self._starts(readings)
        if any(v is None and s.start_from for v, s in zip(values, self.states, strict=True)):
            return None
        mean = self._initial([value or 0.0 for value in values], inputs)
        prior = Estimate(mean, np.diag(self.initial_variance))
        return (self.model.starts_steady and self.steady(prior, inputs)) or prior

    def steady(self, guess: Estimate, inputs: Array) -> Estimate | None:
        """None if the model does not come to rest within its bounds."""
        slopes = Evaluator(self._rate_and_slopes)
        found = at_rest(slopes, guess, inputs, len(self.model.states), self.scale, self.period)
        return found if found and ((self.lower <= found.mean) & (found.mean <= self.upper)).all() else None

    def sample(self, inputs: Array, readings: Array, *, first: bool = False) -> Sample:
        """An undisturbed sample, one period after the last unless it is the `first`."""
        self._check_lengths(inputs=inputs, readings=readings)
        share = 0.0 if first else 1.0
        return Sample(share * self.period, inputs, share * self.noise_variance, inputs, readings, self.sigmas)

    def check(self, sample: Sample, before: Estimate) -> None:
        """Raises `ValueError` if an estimator could only misread `sample`, or ignore it."""
        self._check_lengths(
            inputs=sample.inputs,
            mean_inputs=sample.mean_inputs,
            readings=sample.readings,
            sigmas=sample.sigmas,
        )
        if self._unstated and not (before.covariance.any() or np.any(sample.process_variance)):
            raise ValueError(
                "no state has a `sigma` or a `noise`, so every reading would be ignored; "
                f"give them to the Variable of {', '.join(state.name for state in self.states[:5])}"
            )

    def _check_lengths(self, **arrays: Array) -> None:
        for name, array in arrays.items():
            each = self.model.inputs if name.endswith("inputs") else self.sensors
            if np.size(array) != len(each):
                listed = ", ".join(one.name for one in each)
                raise ValueError(f"{name}: needs {len(each)} values ({listed}), not {np.size(array)}")

    def _named(self, variables: Expression, names: Sequence[str]) -> Expression:
        position = {name: index for index, name in enumerate(self.model.variables)}
        return variables[[position[name] for name in names], 0]

    def _of_variables(
        self, name: str, formula: Callable[[Expression, Expression], Expression]
    ) -> ca.Function:
        """(x, u) -> formula(x, every variable). The algebraic ones are solved for only if it needs them."""
        x, z, u = symbols(self.equations)
        value = formula(x, self.equations(x, z, u)[2])
        if z.numel() and ca.depends_on(value, z):
            x, u = symbols(self._variables)
            value = formula(x, self._variables(x, u))
        return ca.Function(name, [x, u], [value])

    def _constraints(self) -> tuple[ca.Function | None, NDArray[np.intp]]:
        if not self.model.constraints:
            return None, np.zeros(0, dtype=np.intp)
        values = ca.SX.sym("variables", len(self.model.variables))
        named = dict(zip(self.model.variables, ca.vertsplit(values), strict=True))
        typed: list[Expression] = []
        equalities = []
        for formula in self.model.constraints:
            equalities += [len(typed)] * is_equality(formula)
            typed += excesses(formula, named)
        of_values = ca.Function("excesses", [values], [ca.vertcat(*typed)])
        x, u = symbols(unscaled := self._of_variables("excesses", lambda _, variables: of_values(variables)))
        found = unscaled(x, u)
        slopes = ca.Function("slopes", [x, u], [ca.jacobian(found, x)])(self.usual_state, self.usual_inputs)
        sizes = np.abs(slopes.full()) @ self.scale
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        return ca.Function("constraints", [x, u], [ca.densify(found / sizes)]), np.array(
            equalities, dtype=np.intp
        )

    def _starts(self, readings: Iterable[float]) -> list[float | None]:
        first: dict[str | None, float] = {}
        for sensor, reading in zip(self.sensors, readings, strict=True):
            if math.isfinite(reading):
                first.setdefault(sensor.measures, reading)
                first[sensor.name] = reading
        return [first.get(state.start_from, state.value) for state in self.states]

    def _initial(self, values: Sequence[float], inputs: Array) -> Array:
        given = np.clip(np.array(values, dtype=float), self.lower, self.upper)
        left_open = [state.value is None and state.start_from is None for state in self.states]
        settled = self._settled(given, inputs).full().ravel()
        return np.asarray(np.clip(np.where(left_open, settled, given), self.lower, self.upper))

    def _equations(self) -> tuple[ca.Function, ca.Function]:
        model, count = self.model, len(self.model.states)
        x, z, u = (ca.SX.sym("a", len(group)) for group in (self.states, model.algebraics, model.inputs))
        own, estimated = ca.vertsplit(x, [0, count, len(self.states)])
        remaining = iter(ca.vertsplit(estimated))
        p = ca.vertcat(ca.SX(0, 1), *(next(remaining) if v.estimated else v.value for v in model.parameters))
        rates, residuals, derived = model.equations(own, z, u, p)
        rates = ca.vertcat(rates, ca.SX.zeros(estimated.shape[0], 1))
        return (
            ca.Function("equations", [x, z, u], [rates, residuals, ca.vertcat(own, z, u, p, derived)]),
            ca.Function("settled", [x, u], [ca.vertcat(model.settled(own, u, p), estimated)]),
        )

    def _with_algebraics_solved(self) -> tuple[ca.Function, ca.Function]:
        """Functions of (x, u): dx/dt, and every variable of the model."""
        x, z, u = symbols(self.equations)
        if self.model.algebraics:
            residual = ca.Function("residual", [z, ca.vertcat(x, u)], [self.equations(x, z, u)[1]])
            guess = ca.DM([usual_value(variable) for variable in self.model.algebraics])
            x, u = ca.MX.sym("x", x.numel()), ca.MX.sym("u", u.numel())
            z = solved(residual, guess, ca.vertcat(x, u), far=True)
        rates, _, variables = self.equations(x, z, u)
        return ca.Function("rate", [x, u], [rates]), ca.Function("variables", [x, u], [variables])


def _check_arguments(
    model: Model, sensors: Sequence[Sensor], period: float, method: Method | None, substeps: int | None
) -> None:
    require_positive("period", period)
    require_among("method", method, (None, *get_args(Method)))
    require_whole("substeps", substeps or 1, 1)
    for variable in (*model.states, *model.parameters):
        require_positive(f"{variable.name}.sigma", variable.sigma, or_zero=True)
        require_positive(f"{variable.name}.noise", variable.noise, or_zero=True)
    variables = model.variables
    for sensor in sensors:
        require_among(f"sensor {sensor.name}: measures", sensor.measures, variables)
        require_positive(f"sensor {sensor.name}: sigma", sensor.sigma)
        require_among(f"sensor {sensor.name}: bias", sensor.bias, (None, *(p.name for p in model.parameters)))


def usual_value(variable: Variable) -> float:
    if variable.value is not None:
        return variable.value
    lower, upper = variable.bounds
    return (lower + upper) / 2 if math.isfinite(upper - lower) else min(max(1.0, lower), upper)


def with_jacobian(name: str, function: ca.Function, *, dense: bool = True) -> ca.Function:
    """The function's value and its transposed Jacobian in the first argument."""
    arguments = symbols(function)
    value = function(*arguments)
    jacobian = ca.jacobian(value, arguments[0]).T
    results = [ca.densify(value), ca.densify(jacobian) if dense else jacobian]
    return ca.Function(name, arguments, results, {"cse": function.is_a("SXFunction")})
