import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_bvp

from estimators.models.dryer import bilinear
from estimators.models.dryer.maps import fit
from gateway.errors import BadInput
from gateway.site.plants import dryer_maps
from gateway.site.site import load_site, shipped_sites
from gateway.tools.studies import dryer
from gateway.tools.studies.dryer_trials import dryer_site, from_a_random_start, full_order_run
from gateway.tools.studies.runs import shipped_site
from tests.support import columns_of, errors, replayed, simulated, survives_the_store

pytestmark = pytest.mark.slow

COARSE = ("model.cells=100",)
TABLE = shipped_sites()["dryer"].with_name("dryer_maps.csv")


@pytest.fixture(scope="module")
def runs():
    return dryer.reduction(0, 500, [5, 7], COARSE)


def with_table(folder, text, *sets, encoding="utf-8"):
    (folder / "dryer_maps.csv").write_text(text, encoding)
    return load_site(Path(shutil.copy(shipped_sites()["dryer"], folder)), ["model.cells=40", *sets])


def test_the_full_model_rests_on_the_solution_of_the_equation():
    site = dryer_site(COARSE)
    system = site.system
    names = ["velocity", "dispersion", "drying_potential", "holdup", "porosity", "T_sat"]
    v, d, potential, holdup, *algebraics = (
        system.select(names)(system.usual_state, system.usual_inputs).full().ravel()
    )
    assert [v, d, potential, holdup, *algebraics] == pytest.approx(
        [8.333e-3, 1e-4, 0.01439, 0.01667, 0.4955, 25.46], rel=0.02
    )

    def slopes(z, c):
        return [c[1], (v * c[1] + np.exp(-z / 0.5) * 10 * 20 / 3600 * potential / holdup * c[0]) / d]

    ends = lambda inlet, outlet: [inlet[0] - d / v * inlet[1] - 0.2, outlet[1]]  # noqa: E731
    exact = solve_bvp(slopes, ends, np.linspace(0, 0.5, 50), np.zeros((2, 50)), tol=1e-6).sol
    profile = full_order_run(site, system.usual_inputs[None]).profiles[0]
    assert profile == pytest.approx(exact(np.arange(1, 101) / 200)[0], abs=1e-3)


def test_the_reduced_model_follows_the_full_one_and_better_with_its_order(runs):
    low, shipped = runs[1].values()
    assert (shipped.relative_mse < 0.01, shipped.largest < 5e-3) == (True, True)
    assert low.largest > 2 * shipped.largest


def test_the_bases_are_a_projection_that_keeps_the_steady_profile():
    full, bases = bilinear.on_a_grid(100), bilinear.h2_bases(100, 7, 40.0)
    assert bases[1].T @ bases[0] == pytest.approx(np.eye(7), abs=1e-9)
    assert bilinear.steady_error(full, bases, 40.0) < 0.015


@pytest.mark.parametrize(("order", "variant"), [(7, 1), (7, 2), (0, 2)])
def test_a_filter_converges_from_random_starts(runs, order, variant):
    starts = [from_a_random_start(runs[0], seed, (), order, variant) for seed in range(4 if order else 1)]
    assert max(start.settled_after for start in starts) < 180
    assert max(start.error for start in starts) < 2e-3


def test_the_profile_is_published_stored_and_never_negative():
    site = shipped_site("dryer", *COARSE, "model.points=12", "faults.enabled=false")
    rows = simulated(site, 45, [{"kind": "set_point", "at": 10, "input": "m_liquid", "value": 0.0}])
    results = replayed(site, rows)
    assert min(min(result.fields["c"].values) for result in results) >= 0.0
    assert min(result.outputs["c_out"].value for result in results) > -1e-7
    profile = results[4].fields["c"]
    assert (profile.values[-1], profile.sigmas[-1]) == pytest.approx(
        (results[4].outputs["c_out"].value, results[4].outputs["c_out"].sigma)
    )
    assert [columns_of(site, results[k])["c.quality"] for k in (0, 4)] == ["uncertain", "good"]
    assert float(columns_of(site, results[4])["c.11"]) == pytest.approx(profile.values[-1])
    assert survives_the_store(site, results[4])


def test_a_drying_rate_that_is_off_is_estimated():
    site = shipped_site("dryer", *COARSE)
    rows = simulated(site, 70, [{"kind": "upset", "at": 0, "parameter": "drying", "factor": 0.7}])
    assert abs(errors(replayed(site, rows), rows, "drying")[-1]) < 0.7


def test_beyond_the_table_nothing_is_good():
    site = shipped_site("dryer", *COARSE)
    rows = simulated(site, 9, [{"kind": "stop", "at": 14}])
    rows[4].values["m_air"] = 30.0
    qualities = [result.fields["c"].status.quality for result in replayed(site, rows)[3:]]
    assert qualities == ["good", "uncertain", "good", "good", "uncertain", "uncertain"]


def test_a_map_smooths_its_table():
    random = np.random.default_rng(0)
    points = random.uniform([10, 1], [30, 3], (40, 2))
    truth = lambda a, b: 1e-3 * np.sqrt(a) * (2 + np.sin(b))  # noqa: E731
    found = fit(points, truth(*points.T) * np.exp(random.normal(0, 0.03, 40)))
    assert [float(found.at(a, 2.0)) / truth(a, 2.0) for a in (13, 20, 27)] == pytest.approx([1] * 3, abs=0.02)
    assert 0.02 < found.error < 0.045


def test_check_names_a_row_with_a_slipped_decimal_point(tmp_path):
    def warnings(site):
        return site.config.model.findings(site.path.parent).warnings

    assert warnings(shipped_site("dryer", *COARSE)) == []
    lines = TABLE.read_text().splitlines()
    *settings, discharge = lines[-3].split(",")
    lines[-3] = ",".join([*settings, str(10 * float(discharge))])
    (warning,) = warnings(with_table(tmp_path, "\n".join(lines)))
    assert "discharge follows no smooth surface, least of all in data row 23;" in warning


def test_the_reduction_is_cached_and_a_damaged_cache_is_replaced(tmp_path):
    def bases():
        dryer_maps._bases.cache_clear()
        return with_table(tmp_path, TABLE.read_text(), "store.path=store").system.model.fields[0].weights

    first = bases()
    (cached,) = (tmp_path / "store/cache").glob("*.bases")
    written = cached.stat().st_mtime_ns
    assert (np.array_equal(bases(), first), cached.stat().st_mtime_ns) == (True, written)
    cached.write_bytes(bytes(cached.stat().st_size))
    assert np.array_equal(bases(), first)


def test_a_table_saved_by_a_german_spreadsheet_gives_the_same_model(tmp_path):
    text = TABLE.read_text().replace(",", ";").replace(".", ",").replace("velocity", "Velocity")
    usual = with_table(tmp_path, TABLE.read_text()).system.usual_state
    assert np.array_equal(with_table(tmp_path, f"{text};;;;\n", encoding="utf-16").system.usual_state, usual)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: lines[:6], "has 4 rows; give 6 to 200"),
        (lambda lines: [*lines, "20,5,0.008,,0.05"], "line 28: has no dispersion"),
        (lambda lines: [*lines, "20,5,-0.008,1e-4,0.05"], "line 28: velocity is not a positive number"),
        (lambda lines: [*lines, "20,5,fast,1e-4,0.05"], "line 28: 'fast' is not a number"),
        (lambda lines: [*lines[:7], *lines[2:7]], "every row has the same m_air"),
        (lambda lines: [line.replace("discharge", "zeta") for line in lines], "has no column 'discharge'"),
    ],
)
def test_a_faulty_table_is_named(tmp_path, edit, message):
    with pytest.raises(BadInput, match=f"model.maps: .*dryer_maps.csv: {message}"):
        with_table(tmp_path, "\n".join(edit(TABLE.read_text().splitlines())))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.order=2", "model.order: the reduced model errs by"),
        ("model.order=0", "model.cells: are too many"),
    ],
)
def test_an_unfit_order_is_refused(change, message):
    with pytest.raises(BadInput, match=message):
        load_site(Path("dryer"), [change, "model.cells=300"])
