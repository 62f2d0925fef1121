"""Small systems with known behaviour, and runs of them."""

from dataclasses import replace

import numpy as np

from estimators.interface import Estimate
from estimators.models.equations import Equation, from_equations
from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.model import Variable
from estimators.models.system import Sensor, System
from estimators.noise.distribution import from_mixture, from_name
from estimators.noise.mixture import Mixture
from estimators.noise.regimes import Noise, Regime, Switch


def typed(rates, sensors, *, inputs=(), parameters=(), zeros=(), period=1.0, **integration):
    """`rates` and `zeros` pair a variable with its formula, and `sensors` maps a variable to its sigma."""
    model = from_equations(
        rates=[Equation(variable, formula, variable.name) for variable, formula in rates],
        residuals=[Equation(variable, formula, variable.name) for variable, formula in zeros],
        inputs=[Variable(name, value=1.0) for name in inputs],
        parameters=parameters,
    )
    return System(
        model, [Sensor(name, name, sigma) for name, sigma in sensors.items()], period, **integration
    )


def state(name, value=0.0, sigma=1.0, noise=0.0, **more):
    return Variable(name, value=value, sigma=sigma, noise=noise, **more)


def constant(sensor_sigma, **attributes):
    return typed([(state("x", **attributes), "0")], {"x": sensor_sigma})


OSCILLATOR = np.array([[0.0, 1.0, 0.0], [-0.5, -0.2, 0.3], [0.0, 0.0, -0.1]])


def oscillator(noise=(0.02, 0.05, 0.01), sigma=1.0):
    """d/dt (a, b, c) = OSCILLATOR (a, b, c) + (0, u, 0), with a and c measured."""
    formulas = ["b", "-0.5*a - 0.2*b + 0.3*c + u", "-0.1*c"]
    rates = [(state(n, 0.0, sigma, q), f) for n, q, f in zip("abc", noise, formulas, strict=True)]
    return typed(rates, {"a": 0.1, "c": 0.3}, inputs=["u"], substeps=10)


def line():
    feeders = {"F1": Feeder(2.0, "B1", concentration=1.0), "F2": Feeder(5.0, "B1")}
    changes = {f"feed_factor_{name}": {"sigma": 0.05, "noise": 2e-4} for name in feeders}
    changes |= {"omega_F1": {"value": 20.0}, "omega_F2": {"value": 180.0}}
    sigmas = {"M_F1": 5e-4, "M_F2": 5e-4, "F_B1_out": 0.36, "C_B1_out": 1e-3}
    model = feeding_blending(feeders, {"B1": Blender()}).changed(changes)
    return System(model, [Sensor(name, name, sigma) for name, sigma in sigmas.items()], 1.0)


def tank():
    """A level that drains through a valve, whose flow q is given only implicitly."""
    return typed(
        [(state("level", 2.0, 0.3, 0.01, bounds=(0.1, 10.0)), "0.2*(feed - q)")],
        {"q": 0.02},
        inputs=["feed"],
        zeros=[(Variable("q", value=1.0), "q + q^3 - level")],
    )


def stiff():
    """`fast` follows `slow` within a tenth of a millisecond."""
    rates = [
        (state("slow", 1.0, 0.3, 0.01), "0.2*(u - slow)"),
        (state("fast", 1.0, 0.3), "1e4*(slow^2 - fast)"),
    ]
    return typed(rates, {"fast": 0.02}, inputs=["u"])


def pair(*constraints):
    """Two measured random walks."""
    free = typed([(state(name, 0.4, 0.2, 0.05), "0") for name in "ab"], {"a": 0.2, "b": 0.2})
    return System(replace(free.model, constraints=constraints), free.sensors, 1.0)


def offset_run(count):
    """The system, noise, truth and samples. The noise's means are several sigmas, and change halfway."""
    rates = [
        (state("seen", 0.0, 0.1, 0.05), "hidden - 0.5*seen"),
        (state("hidden", 0.0, 0.1, 0.02), "-0.2*hidden"),
    ]
    system, random = typed(rates, {"seen": 0.1}), np.random.default_rng(0)
    modes = from_mixture(Mixture(np.array([0.6, 0.4]), np.array([0.4, 0.6]), np.array([0.05, 0.05])))
    plain = system.noise_variance, system.sigmas
    usual = Regime(*plain, {1: from_name("normal", 0.05, 0.02)}, {0: modes})
    later = Regime(*plain, {1: from_name("normal", -0.1, 0.04)}, {0: modes.scaled(2.0)}, Switch(at=count / 2))
    noise, x, states, samples = Noise([usual, later]), system.usual_state, [], []
    for k in range(count):
        regime = noise.regimes[number := noise.in_force(k, np.zeros(0))]
        if k:
            draws = random.standard_normal(2)
            x = (
                system.advance(x, [], 1.0).full().ravel()
                + regime.process_mean
                + np.sqrt(regime.variance) * draws
            )
        reading = x[:1] + regime.errors[0].at(random.standard_normal())
        states.append(x)
        samples.append(noise.applied(system.sample(np.zeros(0), reading, first=k == 0), number))
    return system, noise, np.array(states), samples


def run_of(system, count, seed=0):
    """The true states and the samples of a run with the noise that the system states."""
    random = np.random.default_rng(seed)
    x, states, samples = system.usual_state, [], []
    for k in range(count):
        inputs = system.usual_inputs * (1 + 0.2 * (k // 15 % 2))
        if k:
            x = system.advance(x, inputs, system.period).full().ravel()
            x = x + np.sqrt(system.noise_variance) * random.standard_normal(len(x))
            x = np.clip(x, system.lower, system.upper)
        readings = system.observation(x, inputs)[0].full().ravel()
        readings += system.sigmas * random.standard_normal(len(readings))
        states.append(x)
        samples.append(system.sample(inputs, readings, first=k == 0))
    return np.array(states), samples


def samples_of(system, readings):
    rows = np.array(readings, dtype=float).reshape(len(readings), -1)
    return [system.sample(system.usual_inputs, row, first=k == 0) for k, row in enumerate(rows)]


def estimates(system, estimator, samples):
    estimator.reset(system.prior(samples[0].inputs, samples[0].readings))
    outcomes = [estimator.step(sample) for sample in samples]
    assert [outcome for outcome in outcomes if not isinstance(outcome, Estimate)] == []
    return outcomes


def means(outcomes):
    return np.array([outcome.mean for outcome in outcomes])


def deviations(outcomes):
    return np.sqrt([outcome.covariance.diagonal() for outcome in outcomes])
