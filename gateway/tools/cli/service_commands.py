"""The daemon, and the commands that read its store."""

import signal
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from gateway.errors import BadInput
from gateway.tools.cli import certificate_commands
from gateway.tools.cli.options import TERMINATED, Overrides, SitePath, Speed
from gateway.tools.cli.signals import exit_on_sigterm, run_until_stopped

app = typer.Typer()
audit = typer.Typer(help="Show or verify the audit trail.", no_args_is_help=True)
app.add_typer(certificate_commands.app, name="cert")
app.add_typer(audit, name="audit")


@app.command()
def run(
    site: SitePath,
    overrides: Overrides = None,
    speed: Speed = 1.0,
    verbose: Annotated[bool, typer.Option("--verbose", help="Also log the OPC UA stack's warnings.")] = False,
) -> None:
    """Run the soft sensor until SIGTERM or Ctrl-C. SIGHUP reloads the site file."""
    exit_on_sigterm(0)
    early: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: early.append(number))
    from gateway.service.daemon.daemon import Daemon
    from gateway.service.logs import logging_to_stderr
    from gateway.site.site import load_site

    loaded = load_site(site, overrides or [])
    with logging_to_stderr(verbose=verbose):
        daemon = Daemon(loaded, speed, overrides or [])
        run_until_stopped(lambda: daemon.run(reload=bool(early)))


@app.command()
def export(
    site: SitePath,
    out: Annotated[Path, typer.Option(metavar="EXPORT.csv", help="Where to write a row per sample.")],
    since: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="ISO 8601 with a zone, or an age such as 2h.")
    ] = None,
    until: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Likewise; not included.")] = None,
    overrides: Overrides = None,
) -> None:
    """Write the stored samples and results as a CSV that `replay` reproduces. The daemon may be running."""
    exit_on_sigterm(TERMINATED)
    from gateway.site.site import load_site
    from gateway.tools.export.writing import export

    span = _instant("--from", since), _instant("--to", until)
    count, companion = export(load_site(site, overrides or []), out, *span)
    kept = f" Keep {companion} beside it for an exact replay." if companion else ""
    print(f"Wrote {count} samples to {out}.{kept}", file=sys.stderr)


@audit.command()
def show(
    site: SitePath,
    configuration: Annotated[
        str | None, typer.Option(metavar="HASH", help="Instead, print the configuration with this hash.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Print each entry as a line of JSON: when, who, what, the old value and the new."""
    from gateway.site.site import load_site
    from gateway.tools.cli.audit import configuration_text, entry_lines

    loaded = load_site(site, overrides or [])
    for line in [configuration_text(loaded, configuration)] if configuration else entry_lines(loaded):
        print(line)


@audit.command()
def verify(
    site: SitePath,
    includes: Annotated[
        str | None,
        typer.Option(metavar="HASH", help="An entry's hash that was kept elsewhere, as in the log."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Check the chain of hashes. The exit status is 1 if it is broken."""
    from gateway.site.site import load_site
    from gateway.tools.cli.audit import verdict

    intact, lines = verdict(load_site(site, overrides or []), includes)
    print("\n".join(lines))
    raise typer.Exit(0 if intact else 1)


def _instant(flag: str, text: str | None) -> datetime | None:
    from gateway.site.values import seconds

    if text is None:
        return None
    try:
        return datetime.now(UTC) - timedelta(seconds=seconds(text))
    except ValueError:
        pass
    try:
        if (instant := datetime.fromisoformat(text.strip().upper())).tzinfo:
            return instant
    except ValueError:
        pass
    raise BadInput(
        f"{flag} {text}: write a time with its zone, such as 2026-01-05T08:00Z, or an age such as 2h"
    )
