"""The daemon, and the commands that look after it."""

from typing import Annotated

import typer

from gateway.cli.options import Overrides, SitePath, Speed
from gateway.cli.signals import exit_on_sigterm, run_until_stopped

app = typer.Typer()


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
