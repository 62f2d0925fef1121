from dataclasses import replace

import numpy as np
import pytest

from estimators.interface import Estimate
from gateway.errors import BadInput
from gateway.tools.simulator.scenario import Scenario
from gateway.tools.studies import thesis
from gateway.tools.studies.report import Report
from gateway.tools.studies.runs import run_of, shipped_site
from gateway.tools.studies.thesis_cases import (
    AGS,
    EMHE,
    FAILING,
    HIDDEN,
    MHE,
    PARTS,
    STANDARD,
    TABLES,
    TRIALS,
)
from gateway.tools.studies.thesis_trials import scores
from tests.support import in_process

pytestmark = pytest.mark.slow

INTERPRETED = ["estimator.compile=false"]


def only(trial, *labels, **changes):
    return replace(TRIALS[trial], methods=[m for m in TRIALS[trial].methods if m.label in labels], **changes)


@pytest.mark.parametrize(
    ("name", "unstable"),
    [
        ("williams_otto", None),
        ("wastewater", None),
        ("styrene", None),
        ("hips", 2.25e-4),
        ("two_cstrs", 32.1 / 3600),
        ("cstrs_separator", 1.75 / 3600),
    ],
)
def test_each_plant_starts_at_its_published_steady_state(name, unstable):
    system = shipped_site(name).system
    x, u = system.usual_state, system.usual_inputs
    jacobian = system.rate.jacobian()(x, u, 0)[0].full()
    assert np.abs(np.linalg.solve(jacobian, system.rate(x, u).full().ravel()) / x).max() < 2e-3
    growth = np.linalg.eigvals(jacobian).real.max()
    assert growth == pytest.approx(unstable, rel=0.02) if unstable else growth < 0


def test_the_linear_example_is_the_printed_one_and_the_true_moments_mend_its_filter():
    system = shipped_site("linear_example").system
    assert (
        pytest.approx(np.array([[0.99, 0.2], [-0.1, 0.3]]), abs=1e-6)
        == system.transition([0, 0], [], 1)[1].full().T
    )
    found = scores(only("linear", STANDARD.label, AGS.label), 20)
    assert found[STANDARD.label].mean_square("x1") == pytest.approx(15, rel=0.2)
    assert found[AGS.label].mean_square("x1") <= 0.35
    assert found[AGS.label].mean_square("x2") <= 0.04


def test_emhe_cuts_the_gas_reactors_error_tenfold_and_the_cycle_gives_the_same():
    found = scores(only("gas 7", MHE.label, EMHE.label), 3, INTERPRETED)
    assert all(found[MHE.label].mean_square(n) > 10 * found[EMHE.label].mean_square(n) for n in ("pA", "pB"))
    direct = scores(only("gas 7", EMHE.label, start=1.0, samples=30), 1, INTERPRETED)[EMHE.label].errors[0]
    run = run_of(shipped_site("gas_phase", *INTERPRETED), Scenario(format=1, duration=2.95))
    assert run.error("pB") == pytest.approx(direct[:, 1], abs=1e-9)


def test_rmhe_withstands_noisy_sensors_and_costs_nothing_before():
    found = scores(only("noisy sensors", MHE.label, "RMHE ±6", samples=100), 3, INTERPRETED)
    for name in HIDDEN:
        assert 3 * found["RMHE ±6"].mean_square(name, FAILING) < found[MHE.label].mean_square(name, FAILING)
        before = [score.mean_square(name, PARTS["I, before"]) for score in found.values()]
        assert max(before) < 1.2 * min(before)


def test_the_controller_holds_the_unstable_tanks_through_the_switches_of_their_noise():
    found = scores(only("cstrs", EMHE.label, samples=66), 1, INTERPRETED)[EMHE.label]
    assert found.mean_square("T1", control=True) < 10**2
    assert found.coverage(found.names) > 0.85


def test_the_gasifiers_filter_takes_a_minute_in_one_step():
    site = shipped_site("gasifier")
    system, estimator = site.system, site.primary()()
    estimator.reset(Estimate(system.usual_state, np.diag(system.initial_variance)))
    load, finely = np.array([0.95]), system.usual_state
    for _ in range(4):
        finely = system.advance(finely, load, 15.0).full().ravel()
    found = estimator.step(system.sample(load, np.full(3, np.nan)))
    assert len(found.mean) == 239
    assert np.abs(finely / system.scale - system.usual_state / system.scale).max() > 0.1
    assert np.abs((found.mean - finely) / np.sqrt(found.covariance.diagonal())).max() < 0.5


def test_the_ordering_is_judged_pair_by_pair():
    theirs = {"A": (1.0, 1.0, 1.0, 1.0), "B": (2.0, 2.0, 2.0, 1.05)}
    ours = {"A": (1.0, 1.0, 3.0, 1.0), "B": (1.2, 1.05, 1.0, 2.0)}
    assert list(thesis.ordering("wxyz", ours, theirs)) == [
        "The ordering holds for w.",
        "It does not hold for x: the thesis has A below B, and we find them level.",
        "It does not hold for y: the thesis has A below B, and we find the reverse.",
        "The thesis finds them level for z, and we do not.",
    ]


def test_each_published_figure_has_its_method_and_column():
    for table in TABLES:
        given = table.published or table.ranks
        assert given.keys() <= {method.label for method in TRIALS[table.trial].methods}
        assert all(len(row) == max(len(table.columns), 1) for row in given.values())


def test_the_command_prints_the_chosen_tables(tmp_path):
    options = ["--table=7-2", "--table=7-4", "--seeds=1", f"--out={tmp_path}", f"--set={INTERPRETED[0]}"]
    _, printed = in_process("study", "thesis", *options)
    assert [line for line in printed.splitlines() if line.startswith("## ")] == [
        "## Table 7-2: the gas-phase reactor under offset noise",
        "## Table 7-4: the same in closed loop, estimation",
        "## Table 7-4: the same in closed loop, control",
        "## Targets",
    ]
    assert "(1.26)" in printed
    assert "The ordering holds for pA, pB." in printed
    with pytest.raises(BadInput, match=r"--table 9-1: is not in the study; .* 4-1"):
        thesis.study(Report(tmp_path, 1, (), ("9-1",)))
