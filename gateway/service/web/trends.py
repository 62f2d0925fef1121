"""The recent samples that the page draws, in a ring of fixed size."""

import math
from typing import Any

import numpy as np

from gateway.service.monitoring.health import CycleReport
from gateway.service.pacing import Share
from gateway.site.site import Site

_ROWS = 7200
_ROW_SECONDS = 0.25  # the samples of a faster site share a row, which keeps the worst of their flags
_MOST_CHARTS = 24
_QUALITIES = {"good": 0, "uncertain": 1, "bad": 2}


class Trends:
    """A row has the time, the margin in ms, whether it fell back and whether to divert; then each chart's
    value, sigma and quality; then each charted sensor's reading and flag.
    """

    def __init__(self, site: Site) -> None:
        measured = site.system.measured
        outputs = sorted(
            site.outputs, key=lambda o: (o.name not in site.specifications, o.name not in site.config.outputs)
        )
        self._charts = [output.name for output in outputs[:_MOST_CHARTS]]
        self._sensors = {i: s.name for i, s in enumerate(site.system.sensors) if measured[i] in self._charts}
        first_sensor = 4 + 3 * len(self._charts)
        self.charts: list[dict[str, Any]] = [
            {
                "name": output.name,
                "unit": output.unit,
                "column": 4 + 3 * number,
                "limits": [end for end in site.specifications.get(output.name, ()) if math.isfinite(end)],
                "sensors": [
                    first_sensor + 2 * n for n, i in enumerate(self._sensors) if measured[i] == output.name
                ],
            }
            for number, output in enumerate(outputs[:_MOST_CHARTS])
        ]
        width = first_sensor + 2 * len(self._sensors)
        self._worst = [2, 3, *range(6, first_sensor, 3), *range(first_sensor + 1, width, 2)]
        self._ring, self._count, self._row_began = np.full((_ROWS, width), np.nan), 0, -math.inf

    def add(self, report: CycleReport, margin: float) -> None:
        result, time = report.result, report.time.timestamp()
        row = [time, margin * 1e3, report.fell_back, bool(result.divert)]
        for output in map(result.outputs.__getitem__, self._charts):
            row += [output.value, output.sigma, _QUALITIES[output.status.quality]]
        readings = {late.sensor: late.value for late in reversed(report.snapshot.late)}
        for index, name in self._sensors.items():
            reading = report.snapshot.readings[index]
            row += [
                readings.get(index, reading) if math.isnan(reading) else reading,
                result.sensors[name].gross_error,
            ]
        new = np.array(row, dtype=float)
        if 0 <= time - self._row_began < 0.99 * _ROW_SECONDS:
            old = self._ring[(self._count - 1) % _ROWS]
            new[self._worst], new[1] = np.maximum(new, old)[self._worst], min(new[1], old[1])
        else:
            self._count, self._row_began = self._count + 1, time
        self._ring[(self._count - 1) % _ROWS] = new

    async def rows_from(self, wanted: int, most: int, share: Share) -> tuple[int, str, bool]:
        """The first row's number, the rows as JSON, and whether there are more."""
        first = min(max(wanted, self._count - _ROWS + 1, 0), self._count)
        rows = []
        for number in range(first, end := min(first + most, self._count)):
            time, *values = self._ring[number % _ROWS].tolist()
            cells = (f"{value:.7g}" if math.isfinite(value) else "null" for value in values)
            rows.append(f"[{time:.3f},{','.join(cells)}]")
            await share.pause()
        return first, f"[{','.join(rows)}]", end < self._count
