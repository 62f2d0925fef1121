"""Small plants drawn at random, each with the site that a stranger would type for it.

A plant is a chain of one to three states. It may be stiff, unstable under a controller, bounded, nonlinear or
implicit, and each state has its own size, from 1e-14 to 1e10. The truth is integrated by SciPy in units of
those sizes. Most plants suffer a step that their site does not model.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from tests.strangers.sites import run, site_of

SAMPLES = 400
SETTLED_FROM = 340  # the step comes before sample 150, and the longest lock-out takes 120
OUTFLOWS = {
    "linear": ("{}", lambda x: x),
    "square": ("{0}*abs({0})", lambda x: x * abs(x)),
    "root": ("sqrt(max({}, 0))", lambda x: np.sqrt(max(x, 0.0))),
    "implicit": ("q/{size}", lambda x: brentq(lambda q: q + q**3 - 2 * x, -50, 50, xtol=1e-13)),
}


class Drawn(NamedTuple):
    text: str
    period: float
    columns: dict
    truth: dict
    sensors: list


class Verdict(NamedTuple):
    samples: int
    good: int
    wrong: int
    locked_out: bool
    """Whether, in the end, a sensor is mostly flagged or the estimate is far from it."""


def draw(seed):
    random = np.random.default_rng(seed)
    count, period = int(random.integers(1, 4)), float(10 ** random.uniform(-1, 2))
    sizes = (10 ** random.uniform(-14, 10, count + 2)).tolist()
    lags = 10 ** random.uniform(0.3, 1.5, count)  # in periods
    if count > 1 and random.uniform() < 0.4:
        lags[random.integers(1, count)] = 10 ** random.uniform(-5, -1)
    shapes = [str(random.choice(list(OUTFLOWS)))] + [str(random.choice(list(OUTFLOWS)[:3])) for _ in lags[1:]]
    unstable, bounded, learning = random.uniform(size=3) < (0.3, 0.5, 0.5)
    if unstable:
        lags[0], shapes[0] = max(lags[0], 8.0), "linear"
    measured = sorted({count - 1, *([0] if random.uniform() < 0.3 else [])})
    gauge = 10 ** random.uniform(-3, -1.7)
    noise = gauge * 10 ** random.uniform(-1.5, -0.5)
    step_at, step = random.integers(60, 150), random.choice([0, -1, 1, 1]) * 10 ** random.uniform(-1.3, -0.3)
    stepping = 0 if learning else random.integers(count)

    def outflow(n):
        return OUTFLOWS[shapes[n]][0].format(f"(x{n}/{sizes[n]!r})", size=repr(sizes[-1]))

    lines = ["inputs.u.nominal = 1.0", "[model.states]"]
    for n, lag in enumerate(lags.tolist()):
        inflow = outflow(n - 1) if n else f"u + d/{sizes[-2]!r}"
        net = f"{inflow} + {outflow(0)} - 2" if unstable and not n else f"{inflow} - {outflow(n)}"
        start = f'start_from = "x{n}", ' if n in measured else ""
        lines.append(
            f'x{n} = {{ rate = "{sizes[n] / (lag * period)!r}*({net})", {start}initial = {sizes[n]!r}, '
            f"sigma = {0.1 * sizes[n]!r}, noise = {float(noise * sizes[n] / period**0.5)!r}"
            + (", bounds = [0, inf] }" if bounded else " }")
        )
    doubt = (
        f", sigma = {0.05 * sizes[-2]!r}, noise = {float(noise * sizes[-2] / period**0.5)!r}"
        if learning
        else ""
    )
    lines += ["[model.parameters]", f"d = {{ value = 0.0{doubt} }}"]
    if shapes[0] == "implicit":
        q = f"(q/{sizes[-1]!r})"
        lines += ["[model.algebraics]", f'q = {{ zero = "{q} + {q}^3 - 2*x0/{sizes[0]!r}" }}']
    lines += ["[sensors]", *(f"x{n}.sigma = {float(gauge * sizes[n])!r}" for n in measured)]

    def rates(_, x, u, push):
        flows = np.array([OUTFLOWS[shape][1](level) for shape, level in zip(shapes, x, strict=True)])
        net = np.r_[u, flows[:-1]] - flows
        net[0] += unstable * (2 * flows[0] - 2)
        net[stepping] += push
        return net / lags

    x, path, inputs = 1 + 0.05 * random.standard_normal(count), [], []
    wanted = np.repeat(random.uniform(0.75, 1.3, SAMPLES // 50), 50)
    for k in range(SAMPLES):
        u = 2 - x[0] + 2 * (wanted[k] - x[0]) if unstable else wanted[k]
        path.append(x)
        inputs.append(u)
        shaken = x + noise * random.standard_normal(count) * (lags < 1)
        x = solve_ivp(
            rates, (0, 1), shaken, "LSODA", args=(u, step * (k >= step_at)), rtol=1e-7, atol=1e-9
        ).y[:, -1]
        x = np.maximum(x + noise * random.standard_normal(count) * (lags >= 1), 0.0)
    truth = {f"x{n}": column * sizes[n] for n, column in enumerate(np.array(path).T)}
    columns = {f"x{n}": truth[f"x{n}"] + gauge * sizes[n] * random.standard_normal(SAMPLES) for n in measured}
    return Drawn("\n".join(lines), period, columns | {"u": inputs}, truth, list(columns))


def judged(plant, kind):
    site = site_of(plant.text, kind, plant.period)
    scored, end = run(site, plant.columns, plant.truth), slice(SETTLED_FROM, None)
    locked_out = False
    for name in plant.sensors:
        off = np.abs(scored.values(name) - plant.truth[name])[end] / site.config.sensors[name].sigma
        locked_out |= scored.flagged(name)[end].mean() > 0.9 or not (off < 5).any()
    good, wrong = (
        sum(int(count(name).sum()) for name in plant.truth) for count in (scored.good, scored.wrong)
    )
    return Verdict(SAMPLES * len(plant.truth), good, wrong, bool(locked_out))
