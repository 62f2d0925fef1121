"""What the web server knows, and its routes."""

import asyncio
import contextlib
import json
import math
import time
import uuid
from collections import deque
from collections.abc import AsyncIterator, Sequence
from importlib import metadata, resources
from typing import Any
from urllib.parse import urlsplit

import structlog

from gateway.engine.quantities import Item, Value
from gateway.errors import cannot_listen, reason
from gateway.service.monitoring.events import Event
from gateway.service.monitoring.health import CycleReport, Health
from gateway.service.pacing import Share, Turnstile
from gateway.service.web import metrics
from gateway.service.web.http import HttpServer, Response
from gateway.service.web.trends import Trends
from gateway.site.site import Site
from gateway.site.values import is_loopback

_DEFAULT_ADDRESS = "127.0.0.1:8480"
_ASSETS = {"/": ("index.html", "text/html"), "/page.css": ("page.css", "text/css")}
_ASSETS |= {f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "chart")}
_EVENTS_KEPT = 50
_ROWS_PER_RESPONSE = 600
_JSON = "application/json"

log = structlog.get_logger()


class LivePage:
    def __init__(self, site: Site, configuration: str, period: float, turnstile: Turnstile) -> None:
        self._turnstile, self._version = turnstile, metadata.version("opcua-softsensor")
        folder = resources.files("gateway.service.web") / "assets"
        self._assets = {
            path: Response((folder / name).read_bytes(), f"{kind}; charset=utf-8")
            for path, (name, kind) in _ASSETS.items()
        }
        self._metrics, self._events = metrics.Metrics(), deque[Event](maxlen=_EVENTS_KEPT)
        self._trends, self._generation = Trends(site), uuid.uuid4().hex
        self._shown_at, self._margin, self._clients = 0.0, 0.0, 0
        self._latest: CycleReport | None = None
        self._published: Sequence[tuple[Item, Value]] = ()
        self.arrange(site, configuration, period)

    def arrange(self, site: Site, configuration: str, period: float) -> None:
        """The trends go on if their columns are the same."""
        self._site, self._configuration, self._stale_after = site, configuration, max(3 * period, 2.0)
        trends = Trends(site)
        if [chart | {"limits": 0} for chart in trends.charts] == [
            c | {"limits": 0} for c in self._trends.charts
        ]:
            self._trends.charts = trends.charts
        else:
            self._trends, self._generation = trends, uuid.uuid4().hex

    def show(
        self, report: CycleReport, published: Sequence[tuple[Item, Value]], *, margin: float, clients: int
    ) -> None:
        self._published = published
        self._latest, self._shown_at, self._margin, self._clients = (
            report,
            time.monotonic(),
            margin,
            clients,
        )
        if self._site.config.web.enabled:
            self._trends.add(report, margin)
            self._metrics.observe(report, margin)

    def note(self, event: Event) -> None:
        self._events.appendleft(event)
        self._metrics.count(event)

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        table, listener = self._site.config.web, None
        address = urlsplit(f"//{table.listen or _DEFAULT_ADDRESS}")
        exposed = not is_loopback(address.geturl())
        server = HttpServer(self._route, self._turnstile, any_host=exposed or table.allow_insecure)
        try:
            if table.enabled:
                listener = await asyncio.start_server(server.serve, address.hostname, address.port)
                log.info("serving the live page", url=f"http://{address.netloc}/")
                if exposed:
                    log.warning("the page is beyond loopback without security, as web.allow_insecure permits")
        except OSError as error:
            if table.listen:
                raise cannot_listen(f"{self._site.path}: web.listen", table.listen, error) from None
            log.warning(
                "no live page; give web.listen a free port", address=address.netloc, reason=reason(error)
            )
        try:
            yield
        finally:
            if listener:
                listener.close()
                await server.close()

    async def _route(self, path: str, query: dict[str, str], share: Share) -> Response:
        if path == "/healthz":
            health, why = self._health()
            body = json.dumps({"health": health.name.lower(), "reason": why}) + "\n"
            return Response(body.encode(), _JSON, 503 if health is Health.FAILURE else 200)
        if path == "/metrics":
            about = {
                "site": self._site.config.name,
                "version": self._version,
                "configuration": self._configuration,
            }
            return Response(
                await self._metrics.text(self._published, about, self._clients, share), metrics.CONTENT_TYPE
            )
        if path == "/state":
            generation, trends = self._generation, self._trends
            wanted = int(query.get("from", 0)) if query.get("generation") == generation else 0
            first, rows, more = await trends.rows_from(wanted, _ROWS_PER_RESPONSE, share)
            state = self._state() | {
                "generation": generation,
                "charts": trends.charts,
                "first": first,
                "more": more,
            }
            return Response(f'{json.dumps(state)[:-1]}, "rows": {rows}}}'.encode(), _JSON)
        return self._assets.get(path) or Response(b"There is /, /healthz and /metrics.\n", status=404)

    def _health(self) -> tuple[Health, str]:
        if self._latest is None:
            return Health.FAILURE, "starting"
        if time.monotonic() - self._shown_at > self._stale_after:
            return Health.FAILURE, "the cycle has stalled"
        return self._latest.health, self._latest.health_reason

    def _state(self) -> dict[str, Any]:
        config, (health, why) = self._site.config, self._health()
        state: dict[str, Any] = {
            "site": config.name,
            "profile": config.profile,
            "configuration": self._configuration,
            "period": config.period,
            "health": int(health),
            "reason": why,
            "events": [[e.time.timestamp(), e.severity, e.message] for e in self._events],
        }
        if (report := self._latest) is None:
            return state
        result, units = report.result, self._site.system.model.variables
        sensors = {sensor.name: units[sensor.measures].unit for sensor in self._site.system.sensors}
        return state | {
            "time": report.time.timestamp(),
            "estimator": result.estimator,
            "fellBack": report.fell_back,
            "overruns": result.overruns,
            "cycles": result.heartbeat,
            "solveMs": result.solve_ms,
            "marginMs": self._margin * 1e3,
            "divert": result.divert,
            "upsets": result.upset_names.split(),
            "outputs": [
                [n, _finite(o.value), _finite(o.sigma), o.status.quality] for n, o in result.outputs.items()
            ],
            "sensors": [
                [name, sensor.gross_error, _finite(sensor.bias), sensors.get(name, ""), sensor.status.name]
                for name, sensor in result.sensors.items()
            ],
            "sources": [[name, *source] for name, source in report.sources.items()],
        }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
