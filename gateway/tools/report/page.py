"""Lays the digests of one or more estimators out as a single page."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import jinja2
import numpy as np

from gateway.tools.historian.times import SECOND, Timeline
from gateway.tools.report.charts import HEIGHT, WIDTH, Chart, Plot, bars, spans
from gateway.tools.report.digest import Digest
from gateway.tools.report.statistics import RESIDUAL_EDGES, Residuals

_TIME_STEPS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400)  # seconds
_MOST_TIME_TICKS = 8
_LANE_HEIGHT = 14
_SMALL_WIDTH, _SMALL_HEIGHT = 126, 40
_FEWEST_TO_JUDGE = 30  # residuals


class Lane(NamedTuple):
    title: str
    style: str
    path: str
    samples: int


def render(digests: Sequence[Digest], data: str, timeline: Timeline, remarks: Sequence[str]) -> str:
    """The first digest is that of the site as it is, and the others are compared with it."""
    first = digests[0]
    site, trends = first.site, first.trends
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gateway.tools.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = lambda value: f"{value:.3g}" if abs(value) < 999.5 else f"{value:,.0f}"
    environment.filters["percent"] = lambda share: f"{100 * share:.1f} %"
    return environment.get_template("report.html").render(
        site=site,
        data=data,
        digests=digests,
        remarks=remarks,
        start=timeline.label(0),
        end=timeline.label((trends.samples - 1) * site.config.period),
        trends=trends,
        times=_time_ticks(timeline, site.config.period, trends.samples, trends.width),
        lanes=[list(_lanes(digest)) for digest in digests],
        estimates=list(_estimates(digests)),
        errors=list(_errors(digests)),
        checks=[
            _check(n, name, d.residuals[name])
            for name in first.measures
            for n, d in enumerate(digests)
            if name in d.residuals
        ],
        residuals=list(_residuals(first)),
        inputs=list(_inputs(first)),
        solves=_solves(digests),
        units={output.name: output.unit for output in site.outputs},
        size={"width": WIDTH, "height": HEIGHT, "lane": _LANE_HEIGHT, "small": (_SMALL_WIDTH, _SMALL_HEIGHT)},
    )


def _lanes(digest: Digest) -> Iterator[Lane]:
    site = digest.site
    wanted = [(f"Gross error, {name}", "flag", name) for name in digest.measures]
    wanted += [(f"Upset, {name}", "upset", name) for name in site.upsets]
    wanted += [(f"Not good, {name}", "doubt", name) for name in site.config.outputs]
    wanted += [("Divert", "divert", "")] if site.specifications else []
    for title, kind, name in [*wanted, ("Fallback or no estimate", "fallback", "")]:
        if (series := digest.series(kind, name)) is not None:
            yield Lane(title, kind, spans(series.highest > 0, _LANE_HEIGHT), digest.count(kind, name))


def _estimates(digests: Sequence[Digest]) -> Iterator[Chart]:
    first = digests[0]
    for output in first.site.outputs:
        name, plot = output.name, Plot(output.name, output.unit)
        sensors = [sensor for sensor, measured in first.measures.items() if measured == name]
        plot.shade("doubt", first.series("doubt", name), "not good")
        for sensor in sensors:
            plot.shade("flag", first.series("flag", sensor), f"{sensor} flagged")
        for sensor in sensors:
            plot.dots("reading", first.series("reading", sensor), f"{sensor} read")
        plot.band("e0", first.series("low", name), first.series("high", name), "95 % band")
        if limits := first.site.specifications.get(name):
            plot.levels("limit", limits, "specification")
        if (reference := first.series("reference", name)) is not None:
            sparse = np.isnan(reference.mean).mean() > 0.2
            (plot.dots if sparse else plot.line)("reference", reference, "reference")
        for number, digest in reversed(list(enumerate(digests))):
            plot.line(f"e{number}", digest.series("value", name), digest.label)
        yield plot.chart()


def _errors(digests: Sequence[Digest]) -> Iterator[Chart]:
    for output in digests[0].site.outputs:
        if output.name in digests[0].errors:
            plot = Plot(output.name, ", ".join(filter(None, ["estimate less reference", output.unit])))
            plot.levels("zero", [0.0])
            for number, digest in reversed(list(enumerate(digests))):
                if (errors := digest.series("error", output.name)) is not None:
                    sparse = np.isnan(errors.mean).mean() > 0.2
                    (plot.dots if sparse else plot.line)(f"e{number}", errors, digest.label)
            yield plot.chart()


def _residuals(digest: Digest) -> Iterator[Chart]:
    for name in digest.measures:
        plot = Plot(name, "reading less estimate, in sigmas of the sensor")
        plot.shade("flag", digest.series("flag", name), "flagged")
        plot.levels("limit", [-3.0, 3.0], "3 sigmas")
        plot.dots("e0", digest.series("residual", name), digest.label)
        yield plot.chart()


def _inputs(digest: Digest) -> Iterator[Chart]:
    for variable in digest.site.system.model.inputs:
        plot = Plot(variable.name, variable.unit)
        plot.line("reference", digest.series("input", variable.name))
        yield plot.chart()


def _solves(digests: Sequence[Digest]) -> Chart:
    plot = Plot("Solve time", "ms")
    plot.levels("zero", [0.0])
    for number, digest in reversed(list(enumerate(digests))):
        plot.line(f"e{number}", digest.series("solve"), digest.label)
    deadline = 1e3 * digests[0].site.config.deadline
    plot.levels("limit", [deadline], "deadline" if any(d.late for d in digests) else "", fit=False)
    return plot.chart()


def _check(number: int, sensor: str, residuals: Residuals) -> dict[str, Any]:
    check: dict[str, Any] = {"number": number, "sensor": sensor, "residuals": residuals}
    if residuals.count:
        centres = (RESIDUAL_EDGES[1:] + RESIDUAL_EDGES[:-1]) / 2
        normal = 0.5 * residuals.count * np.exp(-(centres**2) / 2) / math.sqrt(2 * math.pi)
        scale = (_SMALL_HEIGHT - 2) / max(residuals.histogram.max(), normal.max())
        step = _SMALL_WIDTH / len(centres)
        points = (f"{(i + 0.42) * step:.1f} {_SMALL_HEIGHT - scale * n:.1f}" for i, n in enumerate(normal))
        check["histogram"] = bars(scale * residuals.histogram, _SMALL_WIDTH, _SMALL_HEIGHT)
        check["normal"] = f"M{' '.join(points)}"
        check["lags"] = bars(residuals.autocorrelation * _SMALL_HEIGHT / 2, _SMALL_WIDTH, _SMALL_HEIGHT / 2)
    return check | {"findings": findings(residuals)}


def findings(residuals: Residuals) -> list[str]:
    """Each limit is what matters in practice, plus three standard errors."""
    if residuals.count < _FEWEST_TO_JUDGE:
        return ["too few readings to judge"]
    chance = 3 / math.sqrt(residuals.count)
    tests = {
        "offset: check the sensor's zero, or calibrate": abs(residuals.mean) > 0.3 + chance,
        "noisier than its sigma: raise it, or calibrate": residuals.deviation > 1.2 + chance,
        "quieter than its sigma, or the estimate follows it closely": residuals.deviation < 0.5 - chance / 3,
        "autocorrelated: the model lags, or the signal is filtered": residuals.autocorrelation[0]
        > 0.2 + chance,
    }
    return [finding for finding, found in tests.items() if found]


def _time_ticks(timeline: Timeline, period: float, samples: int, width: int) -> list[tuple[float, str]]:
    span = math.ceil(samples / width) * width * period
    days = 86400 * math.ceil(span / 86400 / _MOST_TIME_TICKS)
    step = next((step for step in _TIME_STEPS if span / step <= _MOST_TIME_TICKS), days)
    offsets = np.arange(-(timeline.origin / SECOND) % step, span - period / 2, step).tolist()
    form = "%d %b %H:%M" if span > 43200 else "%H:%M" if step >= 60 else "%H:%M:%S"
    labels = [timeline.label(offset) for offset in offsets]
    texts = [
        f"{datetime.fromisoformat(label):{form}}" if timeline.dated else f"{label} s" for label in labels
    ]
    return [(round((o + period / 2) / span * WIDTH, 1), text) for o, text in zip(offsets, texts, strict=True)]
