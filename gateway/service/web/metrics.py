"""`/metrics`, in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from prometheus_client import Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gateway.engine.quantities import Item, Value
from gateway.service.monitoring.events import Event
from gateway.service.monitoring.health import CycleReport
from gateway.service.pacing import Share

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class _One(NamedTuple):
    family: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.family]


class Metrics:
    def __init__(self) -> None:
        self._solve = Histogram(
            "softsensor_solve_seconds", "The estimator's step.", buckets=_SECONDS, registry=None
        )
        self._process = ProcessCollector(registry=None)
        self._events: Counter[str] = Counter()
        self._late, self._margin = 0, 0.0

    def observe(self, report: CycleReport, margin: float) -> None:
        self._solve.observe(report.result.solve_ms / 1e3)
        self._late, self._margin = self._late + (margin < 0), margin

    def count(self, event: Event) -> None:
        self._events[event.kind.name.lower()] += event.active

    async def text(
        self, published: Sequence[tuple[Item, Value]], about: Mapping[str, str], clients: int, share: Share
    ) -> bytes:
        info = GaugeMetricFamily("softsensor_info", "What is running.", labels=list(about))
        info.add_metric(list(about.values()), 1)
        parts = []
        for group in (
            [info],
            families(published),
            self._own(clients) if published else (),
            self._solve.collect(),
            self._process.collect(),
        ):
            for family in group:
                parts.append(generate_latest(_One(family)))
                await share.pause()
        return b"".join(parts)

    def _own(self, clients: int) -> Iterator[Metric]:
        yield CounterMetricFamily(
            "softsensor_late_results", "Results published after the deadline.", self._late
        )
        events = CounterMetricFamily(
            "softsensor_events", "Conditions that began, and actions.", labels=["kind"]
        )
        for kind, count in self._events.items():
            events.add_metric([kind], count)
        yield events
        margin = "How long before its deadline the latest sample was published."
        yield GaugeMetricFamily("softsensor_deadline_margin_seconds", margin, self._margin)
        yield GaugeMetricFamily("softsensor_clients", "OPC UA clients that are logged in.", clients)


def families(published: Iterable[tuple[Item, Value]]) -> Iterable[Metric]:
    """One for each published quantity, but for arrays and free text."""
    found: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for (field, quantity, _, label), (value, status) in published:
        labels = {label: field.subject} if label else {}
        if field.kind == "text" and quantity.text_label:
            labels[quantity.text_label], value = value, 1
        elif field.kind == "text" or field.length:
            continue
        if quantity.name not in found:
            family = CounterMetricFamily if field.kind == "count" else GaugeMetricFamily
            found[quantity.name] = family(
                f"softsensor_{quantity.name}", quantity.meaning, labels=list(labels)
            )
        number = status.quality == "good" if field.kind == "quality" else value
        found[quantity.name].add_metric(list(labels.values()), float(number))
    return found.values()
