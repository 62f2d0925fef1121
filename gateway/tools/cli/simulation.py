"""The three uses of `simulate`."""

import itertools
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from gateway.engine.quantities import cell
from gateway.engine.readings import TIME_SUFFIX, Row
from gateway.service.logs import logging_to_stderr
from gateway.site.site import Site
from gateway.tools.cli.signals import run_until_stopped
from gateway.tools.historian.recording import open_recording
from gateway.tools.historian.writing import table_writer
from gateway.tools.simulator.plant import Plant, truth_columns
from gateway.tools.simulator.scenario import Late, Scenario
from gateway.tools.simulator.server import PlantServer


def serve(site: Site, scenario: Scenario, speed: float) -> None:
    plant = Plant(site, scenario)
    server = PlantServer(site, plant)
    with logging_to_stderr():
        run_until_stopped(lambda: server.serve(plant.rows(), speed))


def play(site: Site, data: Sequence[Path], speed: float) -> None:
    server, tags = PlantServer(site), set(site.tags)
    with open_recording(data, site) as recording:
        for remark in (*recording.origins(), *recording.remarks()):
            print(remark, file=sys.stderr)
        rows = (
            Row(row.time, {name: value for name, value in row.values.items() if name in tags}, row.times)
            for row in recording.rows()
        )
        with logging_to_stderr():
            run_until_stopped(lambda: server.serve(rows, speed))


def record(site: Site, scenario: Scenario, out: Path) -> None:
    columns = [*site.tags, *truth_columns(site)]
    stamped = [*dict.fromkeys(e.sensor for e in scenario.events if isinstance(e, Late)), *site.config.labs]
    with table_writer(out, [site.path]) as write_row:
        write_row(["time", *columns, *(name + TIME_SUFFIX for name in stamped)])
        for row in itertools.takewhile(
            lambda row: row.time < scenario.duration, Plant(site, scenario).rows()
        ):
            values = [_recorded(row.values[name]) if name in row.values else "" for name in columns]
            write_row([cell(row.time), *values, *(cell(row.times.get(name, math.nan)) for name in stamped)])
    print(f"Wrote {scenario.duration:g} s of simulated data to {out}", file=sys.stderr)


def _recorded(value: float) -> str:
    """An empty cell means that there is no new value."""
    return cell(value) or "NaN"
