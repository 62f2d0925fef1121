"""The commands. Each imports what it needs when it runs, so that none pays for the others."""

import contextlib
import enum
import importlib
import io
import math
import sys
from importlib import metadata
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.signals import exit_on_sigterm, run_until_stopped
from gateway.errors import BadInput

_BAD_INPUT = 2
_TERMINATED = 143

app = typer.Typer(
    help="An OPC UA soft sensor: PLC tags in, robust estimates and gross-error flags out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


class Study(enum.StrEnum):
    """Each is a module of `gateway.studies` with a function `study(report)`."""

    LIU = "liu"
    FAULTS = "faults"


def _finite_speed(speed: float) -> float:
    if not 0.01 <= speed <= 1000:
        raise typer.BadParameter("give a number from 0.01 to 1000")
    return speed


SitePath = Annotated[
    Path, typer.Argument(metavar="SITE", help="A site file, or a shipped site such as feeder_blender.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the site file. Repeatable."),
]
Speed = Annotated[
    float,
    typer.Option(callback=_finite_speed, help="Run the clock this many times faster. For simulations only."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(metadata.version("opcua-softsensor"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(overrides: Overrides = None, speed: Speed = 3.0) -> None:
    """Watch a simulated line: an NIR drift is flagged and a solver stall survived."""
    from gateway.cli.demo import run_demo

    if run_until_stopped(lambda: run_demo(overrides or [], speed)) is False:
        raise typer.Exit(1)


@app.command()
def run(
    site: SitePath,
    overrides: Overrides = None,
    speed: Speed = 1.0,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log the OPC UA stack's warnings.")] = False,
) -> None:
    """Run the soft sensor until SIGTERM or Ctrl-C."""
    exit_on_sigterm(0)
    from gateway.daemon.daemon import Daemon
    from gateway.logs import logging_to_stderr
    from gateway.site.site import load_site

    loaded = load_site(site, overrides or [])
    with logging_to_stderr(verbose=verbose):
        run_until_stopped(Daemon(loaded, speed).run)


@app.command()
def simulate(
    site: SitePath,
    overrides: Overrides = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="A scenario's name or file. Default: a quiet plant.")
    ] = None,
    play: Annotated[
        Path | None, typer.Option(metavar="DATA", help="Serve this recorded CSV instead.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the scenario to this CSV instead of serving it.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Replace the scenario's seed.")] = None,
    speed: Speed = 1.0,
) -> None:
    """Serve the site's plant, simulated or recorded, over OPC UA."""
    exit_on_sigterm(_TERMINATED if out else 0)
    from gateway.cli import simulation
    from gateway.simulator.scenario import load_scenario
    from gateway.site.site import load_site

    if play and (scenario or out or seed is not None):
        raise BadInput("--play serves a recording as it is; leave out --scenario, --out and --seed")
    loaded = load_site(site, overrides or [])
    if play:
        simulation.play(loaded, play, speed)
        return
    chosen = load_scenario(loaded, scenario)
    if seed is not None:
        chosen = chosen.model_copy(update={"seed": seed})
    if out:
        simulation.record(loaded, chosen, out)
    else:
        simulation.serve(loaded, chosen, speed)


@app.command()
def replay(
    site: SitePath,
    data: Annotated[Path, typer.Argument(help="A CSV with `time` and a column per input and sensor.")],
    out: Annotated[Path, typer.Option(metavar="RESULT.csv", help="Where to write a row per period.")],
    overrides: Overrides = None,
) -> None:
    """Run the soft sensor over recorded data, as fast as it goes."""
    exit_on_sigterm(_TERMINATED)
    from gateway.cli.replay import replay_file
    from gateway.site.site import load_site

    replay_file(load_site(site, overrides or []), data, out)


@app.command()
def check(site: SitePath, overrides: Overrides = None) -> None:
    """Report every fault of a site file, or describe the site. Connects to nothing."""
    from gateway.cli.check import describe
    from gateway.site.site import load_site

    print("\n".join(describe(load_site(site, overrides or []))))


@app.command()
def study(
    name: Annotated[Study, typer.Argument(metavar="NAME", help=f"One of: {', '.join(Study)}.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="For the tables and plots. Default: study-NAME.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Noise seeds to average over.")] = 20,
    overrides: Overrides = None,
) -> None:
    """Run a simulated study, print its figures beside the published ones, and draw its plots."""
    exit_on_sigterm(_TERMINATED)
    from gateway.studies.report import Report

    report = Report(out or Path(f"study-{name}"), seeds, tuple(overrides or []))
    importlib.import_module(f"gateway.studies.{name}").study(report)
    print(f"The tables and plots are in {report.folder}", file=sys.stderr)


@app.command()
def example_nmpc(
    site: SitePath,
    target: Annotated[list[str], typer.Option(metavar="VARIABLE=VALUE", help="What to hold. Repeatable.")],
    move: Annotated[list[str], typer.Option(metavar="INPUT", help="An input to move. Repeatable.")],
    overrides: Overrides = None,
    speed: Speed = 1.0,
) -> None:
    """Drive the simulated plant from a running daemon's tags, as an MPC would."""
    exit_on_sigterm(0)
    from gateway.example_nmpc.client import ControllerClient
    from gateway.logs import logging_to_stderr
    from gateway.site.site import load_site

    targets = dict(map(_name_and_number, target))
    client = ControllerClient(load_site(site, overrides or []), targets, list(dict.fromkeys(move)), speed)
    with logging_to_stderr():
        run_until_stopped(client.run)


def _name_and_number(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    with contextlib.suppress(ValueError):
        if math.isfinite(float(number)):
            return name.strip(), float(number)
    raise BadInput(f"--target {text}: write it as variable=number, such as C_B1_out=0.1")


def run_app() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name or a unit may not exist in this locale
    try:
        app(prog_name="softsensor")
    except BadInput as error:
        print(error, file=sys.stderr)
        sys.exit(_BAD_INPUT)
