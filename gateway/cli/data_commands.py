"""The commands that read or make recorded data."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.options import TERMINATED, Overrides, SitePath, Speed
from gateway.cli.signals import exit_on_sigterm
from gateway.errors import BadInput

app = typer.Typer()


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
    exit_on_sigterm(TERMINATED if out else 0)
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
    exit_on_sigterm(TERMINATED)
    from gateway.cli.replay import replay_file
    from gateway.site.site import load_site

    replay_file(load_site(site, overrides or []), data, out)
