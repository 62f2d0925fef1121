"""`/metrics`, in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gateway.monitoring.events import Event
from gateway.monitoring.health import Bulletin
from gateway.pacing import Share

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

    def observe(self, bulletin: Bulletin, margin: float) -> None:
        self._solve.observe(bulletin.result.solve_ms / 1e3)
        self._late, self._margin = self._late + (margin < 0), margin

    def count(self, event: Event) -> None:
        self._events[event.kind.name.lower()] += event.active

    async def text(
        self, bulletin: Bulletin | None, about: Mapping[str, str], clients: int, share: Share
    ) -> bytes:
        info = GaugeMetricFamily("softsensor_info", "What is running.", labels=list(about))
        info.add_metric(list(about.values()), 1)
        parts = []
        for group in (
            [info],
            self._families(bulletin, clients) if bulletin else (),
            self._solve.collect(),
            self._process.collect(),
        ):
            for family in group:
                parts.append(generate_latest(_One(family)))
                await share.pause()
        return b"".join(parts)

    def _families(self, bulletin: Bulletin, clients: int) -> Iterator[Metric]:
        result, outputs, sensors = bulletin.result, bulletin.result.outputs, bulletin.result.sensors
        yield CounterMetricFamily("softsensor_cycles", "Periods since the start.", result.heartbeat)
        yield CounterMetricFamily(
            "softsensor_overruns", "Samples that the primary did not deliver.", result.overruns
        )
        yield CounterMetricFamily(
            "softsensor_late_results", "Results published after the deadline.", self._late
        )
        events = CounterMetricFamily(
            "softsensor_events", "Conditions that began, and actions.", labels=["kind"]
        )
        for kind, count in self._events.items():
            events.add_metric([kind], count)
        yield events
        for name, text, value in (
            ("last_sample_timestamp_seconds", "When the latest sample was taken.", bulletin.time.timestamp()),
            ("deadline_margin_seconds", "How long before its deadline it was published.", self._margin),
            (
                "health",
                "NE 107: 0 normal, 1 failure, 2 check, 3 off specification, 4 maintenance.",
                bulletin.health,
            ),
            ("service_level", "OPC UA's, from 1 to 255.", bulletin.service_level),
            ("divert", "1 while diversion is advised.", result.divert),
            ("store_fault", "1 while nothing can be stored.", bulletin.store_fault is not None),
            ("certificates_expiring", "How many have expired or soon will.", len(bulletin.expiring)),
            ("clients", "OPC UA clients that are logged in.", clients),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"softsensor_{name}", text, float(value))
        yield _labelled(
            "active_estimator", "The one behind the latest sample.", "kind", {result.estimator: 1}
        )
        yield _labelled("estimate", "NaN while bad.", "output", {n: o.value for n, o in outputs.items()})
        yield _labelled(
            "estimate_sigma", "Its standard deviation.", "output", {n: o.sigma for n, o in outputs.items()}
        )
        good = {name: output.status.quality == "good" for name, output in outputs.items()}
        yield _labelled("estimate_good", "1 while its status is Good.", "output", good)
        yield _labelled(
            "gross_error", "1 while flagged.", "sensor", {n: s.gross_error for n, s in sensors.items()}
        )
        yield _labelled(
            "sensor_bias", "Reading less estimate.", "sensor", {n: s.bias for n, s in sensors.items()}
        )
        yield _labelled("upset", "1 while upset.", "parameter", result.upsets)
        connected = {name: source.connected for name, source in bulletin.sources.items()}
        yield _labelled("source_connected", "1 while connected.", "source", connected)


def _labelled(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"softsensor_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
