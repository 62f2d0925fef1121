"""`softsensor replay --report`."""

import re

import numpy as np
import pytest
from typer.testing import CliRunner

from gateway.engine.readings import Row
from gateway.engine.soft_sensor import SoftSensor
from gateway.errors import BadInput
from gateway.site.site import load_site
from gateway.tools.cli.app import app
from gateway.tools.report.digest import Digest
from gateway.tools.report.page import findings
from gateway.tools.report.statistics import MOST_BUCKETS, Durations, Residuals, Trends
from tests.support import HEATER_BOARD, column, columns_of, read_csv, simulated

FILTER = ["--set", "estimator.kind=ekf"]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def table_rows(page):
    return [re.sub(r"<[^>]*>", "", row.replace("<td", "|<")).split("|")[1:] for row in page.split("<tr>")]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "<b>run.csv"
    run("simulate", HEATER_BOARD, "--scenario", "heater_steps", "--out", path)
    return path


def test_the_report_compares_estimators_and_leaves_the_result_alone(data, tmp_path):
    plain, result, report = tmp_path / "plain.csv", tmp_path / "result.csv", tmp_path / "report.html"
    run("replay", HEATER_BOARD, data, "--out", plain, *FILTER)
    rival = "sensors.T1.sigma=5"
    run("replay", HEATER_BOARD, data, "--out", result, "--report", report, "--compare", rival, *FILTER)
    assert [row | {"solve_ms": 0} for row in read_csv(result)] == [
        row | {"solve_ms": 0} for row in read_csv(plain)
    ]

    page = report.read_text("utf-8")
    assert not re.search(r"<script|<link|src=|url\(|http:|https:|nan|<b>run", page)
    assert "&lt;b&gt;run.csv" in page
    error = column(read_csv(result), "T2") - column(read_csv(data), "true.T2")
    rmse = {row[2]: float(row[4]) for row in table_rows(page) if row[:2] == ["T2", "°C"]}
    assert rmse["ekf"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=0.01)
    assert rmse[rival] != rmse["ekf"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "add --out"),
        (["--out", "a", "--compare", "ekf"], "add --report"),
        (["--out", "a", "--report", "a"], "its own name"),
        (["--report", "no/such.html"], "give --report another path"),
        (["--report", "a", "--compare", "luenberger"], "--compare luenberger: .*estimator.kind"),
        (["--out", "a", "--column", "T1"], "VARIABLE=COLUMN"),
        (["--out", "a", "--column", "T11=x"], "did you mean 'T1'"),
        (["--out", "a", "--timezone", "Mars"], "is not a time zone"),
    ],
)
def test_faulty_options_are_refused(data, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(BadInput, match=message):
        run("replay", HEATER_BOARD, data, *options)
    assert list(tmp_path.iterdir()) == []


def test_residuals_are_in_the_models_unit_for_an_unpublished_variable():
    scale = "sensors.T1.scale={raw=[0,1000],to=[0,100]}"
    site = load_site(HEATER_BOARD, ["estimator.kind=ekf", "outputs={T2={}}", scale])
    rows = simulated(load_site(HEATER_BOARD), 100)
    rows = [Row(row.time, row.values | {"T1": 10 * row.values["T1"]}) for row in rows]
    digest = Digest("ekf", site, [])
    results = list(digest.follow(SoftSensor(digest.site).replay(rows), rows))
    assert ("T1" in columns_of(site, results[0][1]), "T2" in columns_of(site, results[0][1])) == (False, True)
    assert digest.residuals["T1"].count > 95
    assert findings(digest.residuals["T1"]) == []


def test_a_long_trend_keeps_its_size_and_its_spike():
    trends = Trends(1)
    for index in range(5000):
        trends.add([9.0 if index == 1234 else np.nan if index % 2 else 1.0])
    series = trends.series(0)
    assert len(series.mean) <= MOST_BUCKETS
    assert np.flatnonzero(series.highest == 9).tolist() == [1234 // trends.width]
    assert (series.lowest == 1).all()
    assert trends.total(0) == 2499 + 9


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (lambda noise: noise + 1, "offset"),
        (lambda noise: 2 * noise, "noisier"),
        (lambda noise: np.convolve(noise, [0.5] * 4), "autocorrelated"),
    ],
)
def test_residual_checks_name_what_is_wrong(spoil, finding):
    residuals = Residuals()
    for residual in spoil(np.random.default_rng(0).standard_normal(500)):
        residuals.add(residual)
    assert [text.split()[0].rstrip(":") for text in findings(residuals)] == [finding]


def test_quantiles_of_solve_times():
    durations = Durations()
    for milliseconds in range(1, 1001):
        durations.add(milliseconds)
    assert [durations.quantile(0.5), durations.quantile(0.99)] == pytest.approx([500, 990], rel=0.015)
