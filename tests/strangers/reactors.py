"""The three reactors of Haseltine and Rawlings (2005), each begun from a poor guess, with a pressure
gauge."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from gateway import SoftSensor
from tests.strangers.sites import noisy, run, site_of


class Reactor(NamedTuple):
    rates: dict
    start: list
    guess: list
    sigma: float
    pressure: str
    gauge: float
    period: float
    samples: int


_FIRST, _SECOND = "(0.5*a - 0.05*b*c)", "(0.2*b^2 - 0.01*c)"
_THREE = {"a": f"-{_FIRST}", "b": f"{_FIRST} - 2*{_SECOND}", "c": f"{_FIRST} + {_SECOND}"}
_FED = {
    name: f"{rate} + 0.01*({feed} - {name})"
    for (name, rate), feed in zip(_THREE.items(), (0.5, 0.05, 0), strict=True)
}
REACTORS = {
    "two species": Reactor(
        {"a": "-0.32*a^2", "b": "0.16*a^2"}, [3, 1], [0.1, 4.5], 6, "a + b", 0.1, 0.1, 100
    ),
    "three species": Reactor(_THREE, [0.5, 0.05, 0], [0, 0, 4], 0.5, "32.84*(a + b + c)", 0.25, 0.25, 120),
    "stirred tank": Reactor(_FED, [0.5, 0.05, 0], [0, 0, 3.5], 4, "32.84*(a + b + c)", 0.25, 0.25, 120),
}


def runs(reactor, kind, seeds, compile=False):
    states = "".join(
        f'{name} = {{ rate = "{rate}", initial = {guess}, sigma = {reactor.sigma}, '
        f"noise = {0.001 / reactor.period**0.5}, bounds = [0, inf] }}\n"
        for (name, rate), guess in zip(reactor.rates.items(), reactor.guess, strict=True)
    )
    text = f'sensors.P.sigma = {reactor.gauge}\nmodel.algebraics.P = "{reactor.pressure}"\n'
    site = site_of(f"{text}[model.states]\n{states}", kind, reactor.period, compile)
    system, times = site.system, reactor.period * np.arange(reactor.samples)
    path = solve_ivp(
        lambda _, x: system.rate(x, []).full().ravel(),
        times[[0, -1]],
        reactor.start,
        t_eval=times,
        rtol=1e-9,
        atol=1e-12,
    ).y
    pressure, workers = system.expected(path, []).full().ravel(), SoftSensor(site).workers
    for seed in seeds:
        readings = {"P": noisy(pressure, reactor.gauge, seed)}
        yield run(SoftSensor(site, workers), readings, dict(zip(reactor.rates, path, strict=True)))
