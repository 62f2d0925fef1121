import numpy as np
import pytest
import scipy.integrate

from estimators.models.feeding_blending import Blender, Feeder, feeding_blending
from estimators.models.model import ModelError
from estimators.models.system import Sensor, System
from tests.numerics import plants
from tests.numerics.plants import state, typed


def values(system, x, inputs, *names):
    return system.select(names)(x, inputs).full().ravel()


def after(system, x, inputs, periods):
    for _ in range(periods):
        x = system.advance(x, inputs, system.period).full().ravel()
    return x


def test_the_line_starts_settled_at_the_papers_flows():
    system = plants.line()
    found = values(system, system.usual_state, [20, 180, 100], "F_F1", "F_F2", "F_B1_out", "C_B1_out", "M_B1")
    assert found == pytest.approx([1.0, 9.0, 10.0, 0.1, 0.06], rel=2e-3)


def test_the_line_follows_equations_7_to_11():
    def rates(_, x):
        fill = x[:2] / [2, 5]
        feed = 1.11e-5 * np.array([30, 150]) * (1 + 0.5 * fill - 0.25 * fill**2)
        mass, fraction = x[2::2], x[3::2]
        flows = np.r_[feed.sum(), 2.78e-3 * 1.2 * (mass / 0.02) ** 1.5]
        upstream = np.r_[feed[0] / feed.sum(), fraction[:-1]]
        return np.r_[-feed, np.c_[-np.diff(flows), flows[:-1] / mass * (upstream - fraction)].ravel()]

    system = plants.line()
    start = np.r_[1.5, 3.0, system.usual_state[2:]]
    expected = scipy.integrate.solve_ivp(rates, (0, 25), start[:8], rtol=1e-10, atol=1e-12).y[:, -1]
    assert after(system, start, [30, 150, 120], 25)[:8] == pytest.approx(expected, rel=1e-5)


def test_blenders_connect_in_any_order():
    feeders = {"A": Feeder(2.0, "First", 1.0), "B": Feeder(5.0, "First"), "C": Feeder(0.5, "Last", 0.5)}
    model = feeding_blending(feeders, {"Last": Blender(2), "First": Blender(6, "Last")})
    system = System(model, [Sensor("s", "C_Last_out", 1.0)], 1.0)
    inputs = [{"omega_A": 20, "omega_B": 180, "omega_C": 10}.get(v.name, 100) for v in model.inputs]
    start = system.prior(np.array(inputs, dtype=float), np.array([np.nan])).mean
    assert len(start) == 3 + 2 * 8
    for x in (start, after(system, start, inputs, 30)):
        found = values(system, x, inputs, "F_Last_out", "C_First_out", "C_Last_out")
        assert found == pytest.approx([10.5, 0.1, 1.25 / 10.5], rel=3e-3)


@pytest.mark.parametrize("inputs", [[0, 0, 0], [20, 180, 0], [0, 0, 100], [20, 180, 100], [-1, -1, -1]])
def test_an_empty_or_stopped_line_divides_by_nothing(inputs):
    system = plants.line()
    x = np.r_[0.0, 5.0, np.zeros(6), 1.0, 1.0]
    assert np.isfinite(system.prior(np.array(inputs, dtype=float), np.full(4, np.nan)).mean).all()
    for function, arguments in ((system.transition, [1.0]), (system.observation, [])):
        assert all(np.isfinite(part.full()).all() for part in function(x, inputs, *arguments))
    assert after(system, x, inputs, 50).min() > -1e-12


@pytest.mark.parametrize(
    ("blenders", "message"),
    [
        ({"B2": Blender()}, "'B1' is not a blender"),
        ({"B1": Blender(), "B2": Blender()}, "fed by nothing"),
        ({"B1": Blender(into="B2"), "B2": Blender(into="B1")}, "closes a loop"),
    ],
)
def test_an_impossible_layout_is_refused(blenders, message):
    with pytest.raises(ModelError, match=message):
        feeding_blending({"F1": Feeder(1.0, "B1")}, blenders)


def test_an_implicit_algebraic_equation_is_solved_and_differentiated():
    system = plants.tank()
    flow, slope = system.observation([10.0], [1.0])
    assert (float(flow), float(slope)) == pytest.approx((2.0, 1 / 13))


def test_algebraic_equations_are_solved_from_afar_and_whatever_their_sizes():
    zeros = [(state("y", 1.0), "tanh(y - x) + 0.01*(y - x)"), (state("z", 1.0), "1e8*(z - y^2)")]
    assert values(typed([(state("x"), "0")], {"x": 1.0}, zeros=zeros[:1]), [6.0], [], "y") == pytest.approx(6)
    zeros[0] = (state("y", 1.0), "y - x")
    assert values(typed([(state("x"), "0")], {"x": 1.0}, zeros=zeros), [60.0], [], "z") == pytest.approx(3600)


def test_a_stiff_model_gets_the_implicit_integrator():
    system = plants.stiff()
    slow = 2 - np.exp(-0.2 * 5)
    assert system.integration.method == "radau"
    assert after(system, [1.0, 7.0], [2.0], 5) == pytest.approx([slow, slow**2], rel=1e-4)


def test_a_quick_model_gets_more_explicit_steps():
    system = typed([(state("x", 1.0), "-3*x")], {"x": 1.0})
    assert system.integration.method == "rk4"
    assert after(system, [1.0], [], 1) == pytest.approx(np.exp(-3), rel=5e-3)


def test_a_state_starts_from_a_first_reading_or_waits_for_one():
    patient = typed([(state("x", None, start_from="y"), "0"), (state("y"), "0")], {"y": 1.0})
    assert patient.prior(np.zeros(0), np.array([7.0])).mean.tolist() == [7.0, 0.0]
    assert patient.prior(np.zeros(0), np.array([np.nan])) is None
    assert plants.constant(1.0, value=3.0, start_from="x").prior(np.zeros(0), np.array([np.nan])).mean == [
        3.0
    ]


def test_an_implicit_step_through_an_undefined_rate_is_not_finite():
    rates = [(plants.state("x", 1.0), "sqrt(u) - x"), (plants.state("y", 1.0), "0")]
    system = plants.typed(rates, {"x": 0.1}, inputs=["u"], method="radau")
    assert np.isnan(system.advance([1.0, 1.0], -1.0, 1.0).full()).all()
