"""The commands that help to write a site file."""

import typer

from gateway.cli.options import Overrides, SitePath

app = typer.Typer()


@app.command()
def check(site: SitePath, overrides: Overrides = None) -> None:
    """Report every fault of a site file, or describe the site. Connects to nothing."""
    from gateway.cli.check import describe
    from gateway.site.site import load_site

    print("\n".join(describe(load_site(site, overrides or []))))
