"""Each construct of the model language, against a truth that is worked out here."""

import re

import numpy as np
import pytest
from scipy import signal

from gateway import BadInput, SoftSensor, load_site
from tests.strangers.sites import HEAD, KINDS, noisy, run, site_of
from tests.support import ROOT, column, in_process, read_csv, replayed, simulated

PAGE = (ROOT / "docs/recipes.md").read_text("utf-8")
RECIPES = dict(re.findall(r"^## (.+?)\n.*?```toml\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
TIME = np.arange(150.0)


def stepped(before, after, at=40):
    return np.where(at > TIME, before, after).astype(float)


def honest(scored, name, within, settled=30):
    assert np.abs(scored.values(name) - scored.truth[name])[settled:].max() < within
    assert scored.good(name)[settled:].mean() > 0.95
    assert not scored.wrong(name).any()


@pytest.mark.parametrize("title", RECIPES)
def test_each_recipe_passes_check_and_follows_its_own_simulation(tmp_path, title):
    (path := tmp_path / "site.toml").write_text(
        f'period = "1s"{HEAD}estimator.compile = false\n{RECIPES[title]}'
    )
    status, printed = in_process("check", path, "--no-timing")
    assert (status, "Warning" in printed) == (0, False), printed
    site = load_site(path)
    moved = site.system.model.inputs[0]
    rows = simulated(
        site, 70, [{"kind": "set_point", "input": moved.name, "at": 25, "value": 1.2 * moved.value}]
    )
    for name, output in replayed(site, rows)[-1].outputs.items():
        assert output.quality == "good", output.reason
        assert output.value == pytest.approx(rows[-1].values[f"true.{name}"], abs=4 * output.sigma + 1e-9)


@pytest.mark.parametrize("kind", [*KINDS, "kf", "particle"])
def test_a_discrete_state_takes_exactly_its_next_value(kind):
    u = stepped(0, 1)
    x1 = signal.lfilter([0, 1], [1, -0.5], u)
    x2 = signal.lfilter([0, 1], [1, -0.3], x1)
    scored = run(site_of(RECIPES["Discrete time"], kind), {"u": u, "x2": noisy(x2, 0.1)}, {"x1": x1})
    honest(scored, "x1", 0.03, settled=3)


@pytest.mark.parametrize("kind", KINDS)
def test_an_input_is_delayed_by_a_fraction_of_a_period(kind):
    truth = 50 + 15 * -np.expm1(-np.maximum(TIME - 47.5, 0) / 12)
    scored = run(
        site_of(RECIPES["Dead time"], kind), {"steam": stepped(2, 3), "T": noisy(truth, 0.1)}, {"T": truth}
    )
    honest(scored, "T", 0.15)
    assert not scored.good("T")[:10].any()


def test_a_delayed_state_drives_another_without_a_further_lag_and_shares_its_doubt():
    site = site_of("""
        sensors.y.sigma = 0.01
        model.states.x = { rate = "1", initial = 0, sigma = 3, noise = 0 }
        model.states.y = { rate = "delay(x, 4)", initial = 0, sigma = 0.1, noise = 0 }
    """)
    state = site.system.usual_state
    for _ in range(10):
        state = site.system.advance(state, [], 1.0).full().ravel()
    assert state[:2] == pytest.approx([10, 6**2 / 2])
    assert site.system.usual_estimate.covariance[0, 2:] == pytest.approx([9.0] * 4)


def test_a_dead_time_is_estimated_while_running():
    text = RECIPES["Dead time"].replace("dead_time = 7.5", "dead_time = { value = 6.5, sigma = 1.5 }")
    truth = 50 + 15 * -np.expm1(-np.maximum(TIME - 48.4, 0) / 12)
    scored = run(
        site_of(f"outputs.dead_time = {{}}\n{text}"), {"steam": stepped(2, 3), "T": noisy(truth, 0.1)}
    )
    assert scored.values("dead_time")[-1] == pytest.approx(8.4, abs=0.3)


@pytest.mark.parametrize("kind", ["mhe", "ekf"])
def test_a_belt_carries_steps_unblurred_through_a_change_of_speed_and_a_long_stop(kind):
    speed = np.select([TIME < 45, TIME < 105], [1.0, 0.0], 2.0)
    load, travelled = np.select([TIME < 35, TIME < 115], [5.0, 8.0], 3.0), np.r_[0, speed.cumsum()[:-1]]
    entered = np.searchsorted(travelled, travelled - 20, "right") - 1
    truth = np.where(entered < 0, 5.0, load[entered])
    columns = {"load": load, "speed": speed, "outlet": noisy(truth, 0.05)}
    scored = run(site_of(RECIPES["A belt or a pipe at variable speed"], kind), columns, {"outlet": truth})
    assert len(set(truth)) == 3
    honest(scored, "outlet", 0.06)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("valve(40) + valve(-5) + valve(500)", 0.115),
        ("drain(1, 50)", 0.035),
        ("(1 < u <= 2) + 2*(1 < u < 2) + 4*(u == 2) + 8*(u != 2)", 5),
        ("(u > 1 and u > 3) + 2*(u > 1 or u > 3) + 4*(not u > 3)", 6),
        ("sign(-u) + asin(u/2) + acos(0) + atan(1) + atan2(u, 0) + sinh(0) + cosh(0)", 1.75 * np.pi),
        ("sum(v) + mean(v) + v[3] + v_1", 12 + 4 + 6 + 2),
        ("period + sqrt(u - 2) + (u - 2)^0.5", 1),
    ],
)
def test_formulas_without_states(formula, value):
    site = site_of(f"""
        inputs.u = {{}}
        model.tables.valve = {{ x = [0, 20, 60, 100], y = [0, 0.01, 0.06, 0.08] }}
        model.tables.drain = {{ x = [0, 2], y = [0, 100], z = [[0, 0], [0.05, 0.09]] }}
        model.algebraics.v = {{ equals = "i*u", size = 3 }}
        model.outputs.y = "{formula}"
    """)
    scored = run(site, {"u": [2.0] * 4})
    assert (scored.values("y")[-1], scored.sigmas("y")[-1], scored.good("y")[-1]) == (
        pytest.approx(value),
        0,
        True,
    )


def test_a_tube_of_50_cells_comes_to_its_known_profile():
    system = site_of(RECIPES["Vector states"].replace("[model]\n", "[model]\nstarts_steady = true\n")).system
    assert system.usual_state == pytest.approx((1.2 / 1.21) ** np.arange(1, 51))


def test_rates_per_minute():
    system = site_of(RECIPES["Rates per minute or per hour"]).system
    assert float(system.advance(1.0, 1.0, 1.0)) == pytest.approx(np.exp(-0.3 / 60))


@pytest.mark.parametrize("discrete", [False, True])
def test_state_space_matrices(discrete):
    plant = signal.StateSpace([[0, 1], [-0.04, -0.1]], [[0], [0.04]], [[1, 0]], [[0]]).to_discrete(1.0)
    text = RECIPES["State-space matrices"]
    if discrete:
        text = re.sub(
            r"A = .*\nB = .*", f"discrete = true\nA = {plant.A.tolist()}\nB = {plant.B.tolist()}", text
        )
    truth = signal.dlsim(plant, stepped(0, 1))[1].ravel()
    honest(
        run(site_of(text), {"force": stepped(0, 1), "position": noisy(truth, 0.02)}, {"position": truth}),
        "position",
        0.03,
    )


@pytest.mark.parametrize(
    ("keys", "numerator", "denominator", "delay"),
    [
        ("gain = 2, lag = 10, delay = 3", [2], [10, 1], 3),
        ("gain = 2, lag = 10, lag2 = 4, lead = -3", [-6, 2], [40, 14, 1], 0),
        ("numerator = [1, 3, 0.5], denominator = [20, 4, 1], delay = 5", [1, 3, 0.5], [20, 4, 1], 5),
        ("gain = 0.1, denominator = [5, 1, 0]", [0.1], [5, 1, 0], 0),
    ],
)
def test_a_transfer_function_has_its_step_response(keys, numerator, denominator, delay):
    site = site_of(f"""
        inputs.u.nominal = 4
        sensors.y.sigma = 1
        model.kind = "transfer_functions"
        model.outputs.y = {{ offset = 7, sigma = 0, noise = 0, inputs.u = {{ {keys} }} }}
    """)
    response = signal.step((numerator, denominator), T=TIME)[1]
    expected = 7 + np.r_[np.zeros(40 + delay), response][: len(TIME)]
    assert run(site, {"u": stepped(4, 5), "y": expected}).values("y") == pytest.approx(expected, abs=1e-3)


def test_transfer_functions_start_at_rest_away_from_the_nominal_inputs():
    scored = run(
        site_of(RECIPES["Transfer functions"]), {"reflux": [2.5] * 9, "steam": [1.0] * 9, "top": [None] * 9}
    )
    assert scored.values("top") == pytest.approx([96 + 6.4 + 9.45] * 9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sensor_that_lags_and_saturates(kind):
    power = np.where((TIME >= 20) & (TIME < 70), 130.0, 30.0)
    truth, shown = (
        50 + signal.lsim(([1], lags), power - 30, TIME, interp=False)[1] for lags in ([30, 1], [120, 34, 1])
    )
    readings = np.minimum(noisy(shown, 0.1), 100)
    scored = run(
        site_of(RECIPES["Sensors that lag or saturate"], kind), {"power": power, "T": readings}, {"T": truth}
    )
    assert np.abs(scored.values("T") - truth)[10:].max() < 0.2
    assert (readings == 100).sum() > 30
    assert not scored.flagged("T").any()
    assert not scored.good("T")[readings == 100].any()
    assert not scored.wrong("T").any()
    assert scored.good("T")[-20:].all()


@pytest.mark.parametrize("ids", [(7, 8), ("lot A", "=lot B")])
def test_each_batch_starts_afresh_from_its_own_charge(tmp_path, ids):
    site, data, out = (tmp_path / name for name in ("site.toml", "data.csv", "out.csv"))
    site.write_text(f'period = "5s"{HEAD}{RECIPES["Batches"]}')
    charge, age = stepped(2, 3, 80), np.where(TIME < 80, TIME, TIME - 80) * 5
    left = charge * np.exp(-0.003 * age)
    columns = {
        "time": 5 * TIME,
        "batch": [ids[int(t >= 80)] for t in TIME],
        "charge": charge,
        "B": noisy(charge - left, 0.01),
    }
    data.write_text(
        "\n".join(",".join(map(str, row)) for row in [list(columns), *zip(*columns.values(), strict=True)])
    )
    assert in_process("replay", site, data, "--out", out)[0] == 0
    rows, found = read_csv(out), SoftSensor.from_site(site).run(columns)
    assert column(rows, "A") == pytest.approx(found["A"])
    assert np.abs(found["A"] - left).max() < 0.2
    assert not found["B.gross_error"].any()
    assert (
        [row["batch"].lstrip("'") for row in rows]
        == found["batch"].tolist()
        == list(map(str, columns["batch"]))
    )
    assert not rows[-1]["batch"].startswith("=")


@pytest.mark.parametrize(("step", "outage"), [(60, True), (6000, False)])
def test_a_gap_in_the_rows_is_an_outage_but_their_usual_spacing_is_not(step, outage):
    site = site_of(
        """
        sensors.x.sigma = 0.05
        model.states.x = { rate = "2e-4*x*(1 - x/20)", start_from = "x", sigma = 0.1, noise = 1e-5 }
        """,
        period=60.0,
    )
    times = np.r_[step * np.arange(20), 19 * step + 12_000 + 60 * np.arange(10)]
    truth = 20 / (1 + 19 * np.exp(-2e-4 * (times - outage * times[20] * (times >= times[20]))))
    found = SoftSensor(site).run({"time": times, "x": noisy(truth, 0.05)})
    assert (found["x.quality"][-20] == "bad") == outage
    assert (found["x"][-10:], found["x.quality"][-1]) == (pytest.approx(truth[-10:], abs=0.15), "good")


STATE = (
    'sensors.y = { sigma = 1, measures = "x" }\nmodel.states.x = { initial = 1, sigma = 1, noise = 1, %s }\n'
)
VECTOR = (
    'sensors.c_1.sigma = 1\nmodel.states.c = { size = 3, initial = 1, sigma = 1, noise = 1, rate = "%s" }\n'
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STATE % 'rate = "0", next = "x"', "model.states.x: needs one formula"),
        (STATE % 'rate = "delay(x, 400)"', "model.states.x.rate: delay() spans 400 periods"),
        (STATE % 'rate = "delay(x, -2)"', "spans -2 periods"),
        (STATE % 'rate = "delay(x)"', "give it 2 or 3"),
        (STATE % 'rate = "transport(x, 1, 0)"', "needs a length above 0"),
        (STATE % 'rate = "x[1]"', "needs a vector"),
        (
            STATE % 'next = "x"' + 'estimator.kind = "dae_ekf"',
            "estimator.kind: dae_ekf takes no states with `next`",
        ),
        (
            STATE % 'rate = "0"' + "model.tables.f = { x = [2, 1], y = [0, 1] }",
            "model.tables.f: has points in `x`",
        ),
        (STATE % 'rate = "0"' + "model.tables.f = { x = [1, 2], y = [0, 1, 2] }", "2 points and 3 values"),
        (
            STATE % 'rate = "0"' + 'model.algebraics.a = { equals = "x", bounds = [0, 1] }',
            "only choose the root",
        ),
        (VECTOR % "c[i - 1]", "model.states.c.rate: needs c[0], which does not exist"),
        (VECTOR % "-c", "c is a vector"),
        (VECTOR % "c[i/2]", "a whole number"),
        ('model.states.x = { rate = "0", initial = 1, sigma = 1, noise = 1 }', "sensors: is missing"),
        (RECIPES["State-space matrices"].replace("[[0], [0.04]]", "[[0, 1]]"), "model.B: needs 2 rows of 1"),
        (RECIPES["Transfer functions"].replace("[21, 1]", "[0, 1]"), "needs a `denominator`"),
        (
            RECIPES["Transfer functions"].replace("inputs.reflux = { g", "inputs.r = { g"),
            "has no table [inputs.r]",
        ),
    ],
)
def test_a_faulty_construct_is_named(text, message):
    with pytest.raises(BadInput, match=re.escape(message)):
        site_of(text)
