"""The geometry of the report's charts. The template draws them as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimators.interface import Array, Mask
from gateway.tools.report.statistics import Series

WIDTH, HEIGHT = 1000, 150
_WARM_UP_SHARE = 0.03  # of the buckets; the first bands are far wider than the rest, and may be cut off
_FAR = 1e300


class Mark(NamedTuple):
    style: str
    path: str


@dataclass
class Chart:
    title: str
    note: str = ""
    marks: list[Mark] = field(default_factory=list)
    ticks: list[tuple[float, str]] = field(default_factory=list)
    legend: list[tuple[str, str]] = field(default_factory=list)


class Plot:
    """Collects what a chart shows over time, and then scales it to fit."""

    def __init__(self, title: str, note: str = "") -> None:
        self._chart = Chart(title, note)
        self._layers: list[tuple[str, str, Array, Array]] = []
        self._extent: list[Array] = []

    def line(self, style: str, series: Series | None, label: str = "") -> None:
        if series is not None:
            self._add("line", style, series.lowest, series.highest, label)
            self._extent += [series.lowest, series.highest]

    def dots(self, style: str, series: Series | None, label: str = "") -> None:
        """A bucket of several samples becomes a stroke from the lowest to the highest."""
        if series is not None:
            self._add("dots", style, series.lowest, series.highest, label)
            self._extent += _without_wild(series.lowest, series.highest)

    def band(self, style: str, low: Series | None, high: Series | None, label: str = "") -> None:
        if low is not None and high is not None:
            self._add("band", style, low.lowest, high.highest, label)
            settled = math.ceil(_WARM_UP_SHARE * len(low.lowest))
            self._extent += _without_wild(low.lowest[settled:], high.highest[settled:])

    def shade(self, style: str, flags: Series | None, label: str = "") -> None:
        if flags is not None and (flags.highest > 0).any():
            self._add("shade", style, flags.highest, flags.highest, label)

    def levels(self, style: str, levels: Sequence[float], label: str = "", *, fit: bool = True) -> None:
        finite = np.array([level for level in levels if math.isfinite(level)])
        self._add("levels", style, finite, finite, label)
        self._extent += [finite] if fit else []

    def chart(self) -> Chart:
        values = np.concatenate([np.zeros(0), *self._extent])
        values = values[np.abs(values) < _FAR]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
        low, high = low - margin, high + margin

        def down(values: Array) -> Array:
            return np.asarray((high - np.clip(values, low, high)) * (HEIGHT / (high - low)))

        for shape, style, lower, upper in self._layers:
            path = spans(upper > 0, HEIGHT) if shape == "shade" else _PATHS[shape](down(lower), down(upper))
            self._chart.marks.append(Mark(f"{shape} {style}", path))
        self._chart.ticks = [
            (round(float(down(np.array(t))), 1), f"{t:.7g}") for t in _round_values(low, high)
        ]
        return self._chart

    def _add(self, shape: str, style: str, lower: Array, upper: Array, label: str) -> None:
        self._layers.append((shape, style, lower, upper))
        if label:
            self._chart.legend.append((f"{shape} {style}", label))


def spans(on: Mask, height: int) -> str:
    """A rectangle for each stretch of buckets."""
    step = WIDTH / len(on)
    return "".join(
        f"M{a * step:.1f} 0h{max((b - a) * step, 1.5):.1f}v{height}H{a * step:.1f}z" for a, b in _runs(on)
    )


def bars(heights: Array, width: int, base: float) -> str:
    step = width / len(heights)
    return "".join(
        f"M{i * step:.1f} {base}v{-h:.1f}h{0.85 * step:.1f}V{base}z" for i, h in enumerate(heights)
    )


def _without_wild(lower: Array, upper: Array) -> list[Array]:
    """A reading of 9999 would flatten everything else, so it is drawn at the edge instead."""
    values = np.concatenate([lower, upper])
    if not (values := values[np.abs(values) < _FAR]).size:
        return []
    low, high = np.quantile(values, [0.02, 0.98])
    return [values[(values >= low - 4 * (high - low)) & (values <= high + 4 * (high - low))]]


def _runs(on: Mask) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(np.concatenate([[False], on, [False]]))).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _across(count: int) -> Array:
    return np.asarray((np.arange(count) + 0.5) * (WIDTH / count))


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.4g} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _line(lower: Array, upper: Array) -> str:
    """Where a bucket's values differ visibly, the line runs through its lowest and its highest."""
    x, y = np.repeat(_across(len(lower)), 2), np.column_stack([lower, upper])
    falling = np.diff(lower, prepend=lower[0]) > 0
    y[falling] = y[falling, ::-1]
    kept = np.column_stack([np.ones(len(lower), dtype=bool), lower - upper > 0.5]).ravel()
    pieces = (np.flatnonzero(kept[2 * a : 2 * b]) + 2 * a for a, b in _runs(np.isfinite(lower)))
    return "".join(f"M{_points(x[piece], y.ravel()[piece])}h0" for piece in pieces)


def _dots(lower: Array, upper: Array) -> str:
    places = zip(_across(len(lower)).tolist(), upper.tolist(), (lower - upper).tolist(), strict=True)
    return "".join(f"M{x:.4g} {y:.1f}v{length:.0f}" for x, y, length in places if math.isfinite(y))


def _band(lower: Array, upper: Array) -> str:
    x = _across(len(lower))
    return "".join(
        f"M{_points(x[a:b], upper[a:b])} {_points(x[a:b][::-1], lower[a:b][::-1])}z"
        for a, b in _runs(np.isfinite(lower + upper))
    )


def _levels(heights: Array, _: Array) -> str:
    return "".join(f"M0 {y:.1f}H{WIDTH}" for y in heights.tolist() if 0 < y < HEIGHT)


_PATHS = {"line": _line, "dots": _dots, "band": _band, "levels": _levels}


def _round_values(low: float, high: float) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(decade * factor for factor in (1, 2, 5, 10) if (high - low) / (decade * factor) <= 6)
    return [step * multiple for multiple in range(math.ceil(low / step), math.floor(high / step) + 1)]
