"""Textbook models that trouble an estimator's numerics, with default settings."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from tests.strangers import drawn, reactors
from tests.strangers.sites import KINDS, noisy, run, site_of

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("kind", KINDS)]
WALK = "sensors.x.sigma = %r\ninputs.u = {}\n"
WALK += 'model.states.x = { rate = "u", start_from = "x", sigma = %r, noise = %r }\n'


def following(values, kind, algebraics, sigma=1e-3):
    """A state that takes these values, and `z`, which is worked out from it."""
    site = site_of(
        WALK % (sigma, sigma, sigma / 100) + f"outputs.z = {{}}\nmodel.algebraics.z = {algebraics}", kind
    )
    return site, run(site, {"x": values, "u": np.r_[np.diff(values), 0]})


@pytest.mark.parametrize(
    ("zero", "values", "root"),
    [
        ("z^2 + x*z - 1e-14", [1e-3, 0.1, 1e-6, 0, -1e-2], lambda x: 2e-14 / (x + np.sqrt(x**2 + 4e-14))),
        ("x + z - 1e-14/z", [1e-3, 0.1, -1e-2, 1e-3], lambda x: 2e-14 / (x + np.sqrt(x**2 + 4e-14))),
        ("log(z) - x", [1, 23, -30, 0], np.exp),
        ("z*exp(z) - x", [1e-9, 1, 1e11], lambda x: brentq(lambda z: z * np.exp(z) - x, 0, 40, xtol=1e-30)),
        ("z*abs(z) - x", [4, 1e-12, 9], np.sqrt),
    ],
)
def test_roots_of_any_size_are_exact(kind, zero, values, root):
    values = np.repeat(values, 3).astype(float)
    _, scored = following(
        values, kind, f'{{ zero = "{zero}", bounds = [0, inf] }}', sigma=1e-13 * float(abs(values).max())
    )
    assert scored.values("z") == pytest.approx([root(x) for x in values], rel=1e-3)
    assert scored.good("z")[2:].all()


@pytest.mark.parametrize(("bounds", "root"), [("[-inf, inf]", None), ("[0, inf]", 2), ("[-5, 0]", -2)])
def test_several_roots_are_reported_and_not_good_until_bounds_choose_one(kind, bounds, root):
    site, scored = following([4.0] * 5, kind, f'{{ zero = "z^2 - x", guess = 1, bounds = {bounds} }}')
    assert ["more than one root" in warning for warning in site.warnings] == [True] * (root is None)
    assert (scored.values("z")[-1], scored.good("z")[-1]) == (pytest.approx(root or 2), root is not None)


def test_coupled_equations_are_solved_together(kind):
    others = '\nmodel.algebraics.w = { zero = "w*z - 1e-20*x", guess = 1e-9, bounds = [0, inf] }'
    _, scored = following([4.0] * 4, kind, '{ zero = "z - 1e20*w", bounds = [0, inf] }' + others)
    assert (scored.values("z")[-1], scored.good("z")[-1]) == (pytest.approx(2), True)


def test_a_table_without_a_root_is_bad_and_named_and_then_comes_back(kind):
    values = [1.0] * 4 + [7.0] * 4 + [3.9, 0.1]
    _, scored = following(values, kind, '{ zero = "2*min(max(z, 0), 2) - x", guess = 1 }')
    assert scored.values("z") == pytest.approx([0.5] * 4 + [np.nan] * 4 + [1.95, 0.05], nan_ok=True)
    assert "the `zero` equation of z has no root" in scored.results[5].warning


def test_the_step_follows_a_reactor_that_ignites_and_goes_out(kind):
    site = site_of(
        """
        inputs.jacket.nominal = 300
        sensors.T.sigma = 0.3
        model.time_unit = "min"
        model.parameters.k = { value = 6e10, sigma = 2e10, bounds = [0, inf] }
        model.algebraics.r = "k*exp(-8750/T)*c"
        model.states.c = { rate = "1 - c - r", initial = 0.85, sigma = 0.1, noise = 2e-4, bounds = [0, 1] }
        model.algebraics.cooling = "2.09*(T - jacket)"
        model.states.T = { rate = "350 - T + 209*r - cooling", initial = 325, sigma = 1, noise = 0.02 }
        """,
        kind,
        period=3.0,
    )

    def rates(_, x, jacket):
        r = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - r, 350 - x[1] + 209 * r + 2.09 * (jacket - x[1])]

    jacket, path = np.repeat([300.0, 320.0, 295.0], 50), [[0.877, 324.5]]
    for held in jacket[:-1]:
        path.append(
            solve_ivp(rates, (0, 0.05), path[-1], "Radau", args=[held], rtol=1e-8, atol=1e-10).y[:, -1]
        )
    truth = dict(zip(("c", "T"), np.transpose(path), strict=True))
    scored = run(site, {"jacket": jacket, "T": noisy(truth["T"], 0.3)}, truth)
    assert truth["T"].max() > 420
    assert not (scored.wrong("c") | scored.wrong("T")).any()
    assert scored.good("T").mean() > 0.9
    assert np.abs(scored.values("T") - truth["T"])[-60:].max() < 1


@pytest.mark.parametrize("outflow", ["sqrt(max(h, 0))", "sqrt(h)", "h^0.5"])
def test_an_empty_tank_is_good(kind, outflow):
    state = f'{{ rate = "q - 0.1*{outflow}", initial = 1, sigma = 0.1, noise = 0.002, bounds = [0, 5] }}'
    site = site_of(f"inputs.q.nominal = 0.1\nsensors.h.sigma = 0.01\nmodel.states.h = {state}", kind)
    truth = np.maximum(1 - 0.05 * np.arange(50), 0) ** 2
    scored = run(site, {"q": [0.0] * 50, "h": noisy(truth, 0.01)}, {"h": truth})
    assert scored.good("h")[2:].all()
    assert np.abs(scored.values("h") - truth).max() < 0.02


def test_a_formula_that_is_not_finite_is_named(kind):
    state = '{ rate = "heat - x", initial = 0, sigma = 1, noise = 0.1 }'
    site = site_of(
        f'inputs.u = {{}}\nsensors.x.sigma = 1\nmodel.algebraics.heat = "log(u)"\nmodel.states.x = {state}',
        kind,
    )
    assert (
        "the formula of heat is not finite"
        in run(site, {"u": [1, 1, -1, -1], "x": [0] * 4}).results[-1].warning
    )


@pytest.mark.parametrize("fault", ["", ", may_drift = true"])
def test_an_absent_sensors_formula_spoils_nothing(kind, fault):
    site = site_of(
        WALK % (0.1, 1, 0.01) + f'sensors.g = {{ sigma = 0.1{fault} }}\nmodel.algebraics.g = "log(x)"', kind
    )
    truth = np.linspace(2, -2, 21)
    gauge = [np.log(x) if x > 1 else None for x in truth]
    scored = run(site, {"u": [-0.2] * 21, "x": noisy(truth, 0.1), "g": gauge}, {"x": truth})
    assert (scored.good("x")[2:].all(), scored.wrong("x").any(), scored.results[-1].overruns) == (
        True,
        False,
        0,
    )


@pytest.mark.parametrize(
    ("law", "steps", "determined"), [("a*b*u", True, False), ("a*u^b", False, False), ("a*u^b", True, True)]
)
def test_what_the_readings_do_not_determine_keeps_its_sigma_and_is_not_good(kind, law, steps, determined):
    site = site_of(
        f"""
        inputs.u.nominal = 2
        sensors.x.sigma = 0.05
        outputs = {{ a = {{}}, b = {{}}, x = {{}} }}
        model.parameters.a = {{ value = 2, sigma = 0.5, noise = 1e-5 }}
        model.parameters.b = {{ value = 1, sigma = 0.3, noise = 1e-5 }}
        model.states.x = {{ rate = "({law} - x)/5", start_from = "x", sigma = 0.1, noise = 0.002 }}
        """,
        kind,
    )
    u = np.tile(np.repeat([2.0, 2.0 + 0.5 * steps], 30), 4)
    path = [1.6 * 1.25 * 2 if "*b*" in law else 1.6 * 2**1.25]
    for held in u[:-1]:
        path.append(path[-1] - np.expm1(-0.2) * ((2 * held if "*b*" in law else 1.6 * held**1.25) - path[-1]))
    scored = run(site, {"u": u, "x": noisy(path, 0.05)}, {"a": [1.6] * 240, "b": [1.25] * 240})
    assert (scored.good("a")[-1], scored.good("b")[-1], scored.good("x")[-1]) == (
        determined,
        determined,
        True,
    )
    assert not (scored.wrong("a") | scored.wrong("b")).any()
    assert determined or scored.sigmas("a").min() > 0.25


@pytest.mark.parametrize("name", reactors.REACTORS)
def test_reactors_begun_from_a_poor_guess(kind, name):
    for scored in reactors.runs(reactors.REACTORS[name], kind, range(3)):
        for state, truth in scored.truth.items():
            assert not scored.wrong(state).any()
            assert kind == "ekf" or scored.values(state)[-1] == pytest.approx(truth[-1], abs=0.05)
        assert scored.good("a")[-1]


def test_plants_drawn_at_random_are_never_locked_out_and_hardly_ever_good_while_wrong(kind):
    first = 100 + 12 * KINDS.index(kind)
    samples, good, wrong, locked_out = np.sum(
        [drawn.judged(drawn.draw(s), kind) for s in range(first, first + 12)], 0
    )
    assert locked_out == 0
    assert wrong < 0.01 * samples
    assert good > 0.6 * samples
