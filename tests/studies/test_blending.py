from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from gateway.errors import BadInput
from gateway.site.site import load_site
from gateway.tools.studies import blending
from gateway.tools.studies.runs import shipped_site
from tests.support import errors, in_process, replayed, simulated

pytestmark = pytest.mark.slow

DITHER = dict.fromkeys(["q1", "q2", "q3", "q4", "q5"], 0.3)
EXACT_OUTLET = ("sensors.x.sigma=1e-9", "model.substeps=8", "estimator.excitation=0")


@pytest.mark.parametrize("method", [blending.RLS, blending.RLS_QP], ids=["plain", "constrained"])
def test_it_is_the_weighted_least_squares_fit_of_all_the_readings(method):
    system = shipped_site("blending").system
    data = blending.simulated(shipped_site("blending"), 3)
    found = blending.estimated(method, data.flows, data.outlet, EXACT_OUTLET).estimates[-1]

    total = data.flows.sum(axis=1)[:-1]
    kept, weights = np.exp(-total), np.sqrt(0.97 ** np.arange(len(total))[::-1] / system.noise_variance[0])
    prior = np.sqrt(0.97 ** len(total) / system.initial_variance[1:])
    rows = np.vstack([data.flows[:-1] * ((1 - kept) / total * weights)[:, None], np.diag(prior)])
    seen = np.r_[(data.outlet[1:] - kept * data.outlet[:-1]) * weights, prior * system.usual_state[1:]]
    bounds = (system.lower[1:], system.upper[1:])
    fit = lsq_linear(rows, seen, bounds if method.bounded else (-np.inf, np.inf), method="bvls")
    assert found == pytest.approx(fit.x, abs=1e-6)
    assert fit.active_mask.any() == method.bounded


def test_constraints_hold_and_help():
    data, found = blending.compared(0, methods=[blending.RLS, blending.RLS_QP, blending.TIED])
    plain, bounded, tied = found.values()
    assert (plain.violations > 0, bounded.violations, tied.violations) == (True, 0, 0)
    assert tied.estimates[:, 0] + tied.estimates[:, 2] == pytest.approx(0.4, abs=1e-7)
    assert tied.score(data) < bounded.score(data) < plain.score(data)


@pytest.mark.parametrize("method", [blending.RLS_QP, blending.TIED], ids=["bounds", "equality"])
def test_constant_flows_pause_the_forgetting(method):
    found = blending.on_constant_flows(method, 2000)
    assert (found.excited[20:300].all(), found.excited[380:].any(), found.violations) == (True, False, 0)
    assert (found.sigmas[-1] <= found.sigmas[380]).all()


@pytest.mark.parametrize("kind", ["rls", "ekf", "mhe"])
def test_the_outputs_are_good_only_while_the_flows_vary(kind):
    site = shipped_site("blending", f"estimator.kind={kind}", "estimator.compile=false", "outputs.x={}")
    varied, steady = simulated(site, 60, dither=DITHER), simulated(site, 150)
    rows = [*varied, *(replace(row, time=row.time + 60) for row in steady)]
    rows += [replace(row, time=row.time + 210) for row in varied]
    results = replayed(site, rows)
    assert [results[k].outputs["u2"].status.quality for k in (3, 59, 209, -1)] == ["uncertain", "good"] * 2
    assert results[209].outputs["x"].status.quality == "good"
    assert results[209].outputs["u2"].sigma <= results[150].outputs["u2"].sigma


def test_two_flows_in_a_fixed_ratio_are_no_excitation_unless_an_equality_ties_them():
    streams = "model.streams={1={flow=0.1, content=0.1}, 2={flow=0.1, content=0.2}}"
    sets = [streams, "inputs={q1.node='s=q1', q2.node='s=q2'}"]
    for more, quality in (([], "uncertain"), (["model.constraints.tied='u2 == 2*u1'"], "good")):
        site = shipped_site("blending", *sets, *more)
        events = [
            {"kind": "set_point", "at": at, "input": q, "value": 0.1 + at % 2 / 10}
            for at in range(40)
            for q in ("q1", "q2")
        ]
        assert replayed(site, simulated(site, 40, events))[-1].outputs["u1"].status.quality == quality


def test_with_a_quiet_outlet_it_finds_a_step_in_one_inlet():
    site = shipped_site("blending", "model.states.x.noise=1e-4")
    rows = simulated(
        site, 220, [{"kind": "upset", "at": 60, "parameter": "u2", "factor": 1.1}], dither=DITHER
    )
    results = replayed(site, rows)
    assert max(abs(errors(results, rows, f"u{n}")[-1]) for n in range(1, 6)) < 0.005


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.streams.1.content=0.5", "model.parameters.u1: starts outside its `bounds`"),
        ("model.streams.6={flow=1, content=1}", "inputs.q6: is missing"),
        ("model.volume=0", "model.volume: must be"),
        ("estimator.forgetting=1.5", "estimator.forgetting: must be at most 1"),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(BadInput, match=message):
        load_site(Path("blending"), [change])


def test_the_command_prints_its_tables(tmp_path):
    status, output = in_process("study", "blending", "--seeds=1", "--out", tmp_path)
    assert (status, "| RLS-QP " in output, "## Targets" in output) == (0, True, True)
    assert (tmp_path / "blending.png").stat().st_size > 10_000
