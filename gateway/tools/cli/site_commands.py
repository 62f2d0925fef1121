"""The commands that help to write a site file."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.tools.cli.data_flags import data_options, with_data_flags
from gateway.tools.cli.options import TERMINATED, Overrides, SitePath
from gateway.tools.cli.signals import exit_on_sigterm

app = typer.Typer()


@app.command()
def browse(
    target: Annotated[
        str,
        typer.Argument(metavar="ENDPOINT|SITE", help="opc.tcp://host:port, or a site file for its security."),
    ],
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="One of the site's sources. Default: the first.")
    ] = None,
    under: Annotated[
        str | None, typer.Option(metavar="NODE", help="Begin at this path or node id. Default: Objects.")
    ] = None,
    match: Annotated[str, typer.Option(metavar="TEXT", help="Only tags with this in their path or id.")] = "",
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most nodes to visit.")] = 5000,
    overrides: Overrides = None,
) -> None:
    """List a server's tags with their node ids, types and present values."""
    exit_on_sigterm(TERMINATED)
    from gateway.tools.cli.browse import browse_server
    from gateway.tools.commissioning.browse import Search

    browse_server(target, source, overrides or [], Search(None, under, match, limit))


@app.command()
@with_data_flags
def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The site file to create.")],
    layout: list[str],
    template: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="SITE",
            help="The shipped site to begin from, or blank. Default: feeder_blender.",
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option("--data", metavar="DATA", help="Begin from this data file's columns and spacing."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Write a commented site file, beginning from a shipped one, a blank or a data file."""
    exit_on_sigterm(TERMINATED)
    from gateway.tools.commissioning.draft import write_draft

    changes = [*(overrides or []), *layout]
    recorded = (data, data_options(changes)) if data else None
    written = write_draft(path, template or ("" if data else "feeder_blender"), changes, recorded)
    print(f"Wrote {', '.join(map(str, written))}. The site file's first lines say what to do next.")


@app.command()
def check(
    site: SitePath,
    overrides: Overrides = None,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also check every tag on its servers. Nothing is written.")
    ] = False,
    timing: Annotated[bool, typer.Option(help="Time the estimator, which may first be compiled.")] = True,
) -> None:
    """Report every fault of a site file, or what its sensors can show and how long a solve takes."""
    exit_on_sigterm(TERMINATED)
    from gateway.site.site import load_site
    from gateway.tools.cli.check import check_site

    check_site(load_site(site, overrides or []), connect=connect, timed=timing)


@app.command()
def schema() -> None:
    """Print the site file's JSON Schema, with which an editor completes and checks keys."""
    from gateway.tools.commissioning.json_schema import schema_text

    print(schema_text(), end="")
