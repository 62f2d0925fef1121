"""While running: how well the model fits, lab results for any output, upsets, tares and rates of faults."""

import numpy as np
import pytest
from scipy import signal

from gateway import SoftSensor, load_site
from gateway.errors import BadInput
from tests.strangers.sites import KINDS, noisy, run, site_of
from tests.support import FEEDER_BLENDER, ROOT, replayed, simulated

pytestmark = pytest.mark.slow
DOSER = ROOT / "site_configs" / "powder_doser.toml"
WALK = """
sensors.x.sigma = 0.1
model.states.x = { next = "0.9*x", start_from = "x", sigma = 0.3, noise = 0.1 }
"""


def walk(shocks, seed=0):
    return signal.lfilter([1], [1, -0.9], shocks * np.random.default_rng(seed).standard_normal(len(shocks)))


def held(scored, name, part):
    return (np.abs(scored.values(name) - scored.truth[name]) < 1.96 * scored.sigmas(name))[part].mean()


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_that_fits_says_so_despite_spikes_and_its_sigma_stays(kind):
    truth = walk(np.full(900, 0.1))
    readings = noisy(truth, 0.1, 1) + 4 * (np.arange(900) % 40 == 39)
    scored = run(site_of(WALK, kind), {"x": readings}, {"x": truth})
    assert [result.model_fit for result in scored.results] == pytest.approx([1] * 900, abs=0.15)
    assert not any(result.misfits for result in scored.results)
    assert np.median(scored.sigmas("x")) == pytest.approx(0.077, rel=0.1)  # from the Riccati equation


@pytest.mark.parametrize(("shock", "noise"), [(0.25, 0.1), (0.1, 0.22)])
@pytest.mark.parametrize("delay", [0, 3])
def test_when_the_error_outgrows_the_noise_sigma_widens_and_recalibration_is_asked_for(shock, noise, delay):
    rough = (np.arange(1900) > 200) & (np.arange(1900) < 1000)
    truth = walk(np.where(rough, shock, 0.1))
    readings = np.roll(noisy(truth, np.where(rough, noise, 0.1), 1), delay)
    scored = run(site_of(f"sensors.x.delay = {delay}" + WALK, "ekf"), {"x": readings}, {"x": truth})
    assert held(scored, "x", slice(400, 1000)) > 0.88
    assert [scored.results[n].misfits for n in (200, 999, 1899)] == [[], ["x"], []]
    assert "softsensor calibrate" in scored.results[999].recalibration[0]
    assert np.median(scored.sigmas("x")[1500:]) < 1.1 * np.median(scored.sigmas("x")[:200])


def test_a_slow_drift_is_not_learnt_away_as_noise():
    twins = (
        WALK
        + 'sensors.twin = { sigma = 0.1, measures = "x" }\nsensors.third = { sigma = 0.1, measures = "x" }'
    )
    truth = walk(np.full(1200, 0.1))
    columns = {name: noisy(truth, 0.1, seed) for seed, name in enumerate(["x", "twin", "third"], 1)}
    columns["x"] += np.linspace(0, 1.2, 1200)
    scored = run(site_of(twins, "ekf"), columns, {"x": truth})
    assert scored.flagged("x")[600:].mean() > 0.99
    assert (scored.results[-1].misfits, scored.wrong("x").any()) == ([], False)


ASSAYED = """
inputs.feed.nominal = 1
sensors.level.sigma = 0.01
labs.assay = { corrects = "purity", sigma = 0.05, delay = 10 }
model.parameters.gain = { value = 10, sigma = DOUBT }
model.states.level = { rate = "(feed - level)/5", start_from = "level", sigma = 0.1, noise = 0.001 }
model.algebraics.purity = "gain * level"
"""
TIME = np.arange(400)
FEED = 1 + 0.2 * np.sin(TIME / 8)
LEVEL = 1 + signal.lsim(([1], [5, 1]), FEED - 1, TIME, interp=False)[1]


def assayed(truth, results, doubt=0.0, more=""):
    site = site_of(more + ASSAYED.replace("DOUBT", str(doubt)), "ekf")
    assay = [results.get(time - 10) for time in TIME]
    return run(site, {"feed": FEED, "level": noisy(LEVEL, 0.01), "assay": assay}, {"purity": truth})


@pytest.mark.parametrize("doubt", [0.0, 1.0])
def test_lab_results_correct_an_output_that_no_sensor_measures_as_of_their_samples_time(doubt):
    truth = 10 * LEVEL + 1.5
    scored = assayed(truth, {time: noisy(truth, 0.05, 2)[time] for time in range(40, 400, 40)}, doubt)
    errors = np.abs(scored.values("purity") - truth)
    assert (errors[10:49].min() > 1.3, errors[250:].mean() < 0.15) == (True, True)
    assert not scored.wrong("purity")[50:].any()


def test_a_result_that_contradicts_an_output_leaves_it_in_doubt_until_another_agrees():
    truth = 10 * LEVEL
    results = {time: truth[time] + 3 * (time == 120) for time in range(40, 400, 40)}
    scored = assayed(truth, results, more="outputs.purity.specification = [5, 13]\n")
    assert not scored.wrong("purity").any()
    assert (scored.good("purity")[5:130].all(), scored.good("purity")[130:210].any()) == (True, False)
    assert scored.good("purity")[210:].all()
    assert "contradicts purity" in scored.results[130].remark
    assert [scored.results[n].divert for n in (120, 140, 390)] == [False, True, False]


def test_the_forecast_is_corrected_along_with_its_output():
    truth = 10 * LEVEL + 10
    results = {time: truth[time] for time in range(40, 400, 40)}
    last = assayed(truth, results, more="outputs.purity.specification = [15, 25]\n").results[-1]
    assert (last.forecasts["purity"].predicted, last.divert) == (pytest.approx(truth[-1], abs=1), False)


def test_a_result_beyond_a_sensors_limit_is_evidence_against_the_outputs():
    lab = 'labs.assay = { corrects = "x", sigma = 0.05, limit = 0.2 }'
    truth = np.zeros(200)
    assay = [{60: 0.001, 150: 0.002}.get(time) for time in range(200)]
    site = site_of(lab + WALK.replace("0.9*x", "x"), "ekf")
    scored = run(site, {"x": noisy(truth + (np.arange(200) < 100) * 1.0, 0.1), "assay": assay}, {"x": truth})
    assert not scored.good("x")[60:150].any()
    assert (scored.sigmas("x")[60:100].min() > 0.8, scored.good("x")[160:].mean() > 0.9) == (True, True)


def test_a_lab_names_what_it_may_correct():
    with pytest.raises(BadInput, match=r"labs.assay.corrects.*'purty' is not a sensor or a variable.*purity"):
        site_of(ASSAYED.replace("DOUBT", "0").replace('"purity", sigma', '"purty", sigma'))


def dosed(feed_factor, *, tare_at=None, declared=False):
    """Doses of 10 s with pauses of 4 s. The powder falls as the shipped site has it."""
    time = np.arange(len(feed_factor)) * 0.2
    rpm = 55.0 * (time % 14 >= 4)
    mass = signal.lsim(([1], np.polymul([0.7, 1, 0], [0.16, 1])), feed_factor * rpm / 60, time, interp=False)[
        1
    ]
    mass += 40 + 0.02 * np.sin(2 * np.pi * np.cumsum(rpm) / 300)
    columns = {
        "rpm": rpm,
        "mass": noisy(mass - (mass[tare_at] * (time >= time[tare_at]) if tare_at else 0), 0.002),
    }
    overrides = {"inputs.tared.node": "s=tared", "inputs.tared.nominal": 0, "sensors.mass.tare": "tared"}
    if declared:
        columns["tared"] = 1.0 * (np.arange(len(time)) == tare_at - 1)
    return run(SoftSensor.from_site(DOSER, overrides if declared else {}), columns)


@pytest.mark.parametrize("factor", [0.4, 2.0, 4.0])
def test_a_poor_starting_value_is_no_upset_but_a_later_change_is_one_with_its_size(factor):
    truth = (
        0.085 * factor
        - 0.03 * factor * (np.arange(900) >= 600)
        + 0.1 * (factor < 1) * (np.arange(900) >= 600)
    )
    results = dosed(truth).results
    assert not any(
        result.upsets["feed_factor"] or result.upset_sizes["feed_factor"] for result in results[:600]
    )
    assert results[590].outputs["feed_factor"].value == pytest.approx(truth[0], rel=0.15)
    assert results[-1].upsets["feed_factor"]
    assert results[-1].upset_sizes["feed_factor"] == pytest.approx(truth[-1] - truth[0], rel=0.3)


@pytest.mark.parametrize("when", [290, 320])
def test_a_declared_tare_raises_no_flag(when):
    declared, undeclared = (dosed(np.full(500, 0.085), tare_at=when, declared=d) for d in (True, False))
    assert (declared.flagged("mass").any(), undeclared.flagged("mass").any()) == (False, True)
    assert not any(result.upsets["feed_factor"] for result in declared.results)
    assert abs(declared.values("cup")[when + 10]) < 0.3
    assert declared.values("feed_factor")[when:] == pytest.approx(0.085, abs=0.02)


def test_faults_are_as_frequent_in_time_whatever_the_period():
    rates = [site_of('faults.drift_every = "10h"' + WALK, period=p).fault_rates for p in (0.1, 1.0, 60.0)]
    assert [one.drift for one in rates] == pytest.approx([0.1 / 36_000, 1 / 36_000, 60 / 36_000])
    assert [one.upset for one in rates] == pytest.approx([1.5e-4, 1.5e-3, 1.5e-3])
    with pytest.raises(BadInput, match=r"faults.upset_every.*at least 300 s"):
        site_of("faults.upset_every = 20" + WALK)


def test_an_upset_that_is_stated_to_be_rare_needs_more_evidence():
    event = {"kind": "upset", "parameter": "feed_factor_F1", "at": 100, "factor": 0.8}
    rows, delays = simulated(load_site(FEEDER_BLENDER), 200, [event]), []
    for every in ('"10min"', '"10h"'):
        results = replayed(
            load_site(FEEDER_BLENDER, [f"faults.upset_every={every}"]).with_plain_filter(), rows
        )
        delays.append([result.upsets["feed_factor_F1"] for result in results].index(True) - 100)
    assert 0 < delays[0] < delays[1]
