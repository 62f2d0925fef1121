"""`cert` and its subcommands."""

from typing import Annotated

import typer

from gateway.errors import BadInput
from gateway.tools.cli.options import Overrides, SitePath

app = typer.Typer(help="Create, show and trust certificates.", no_args_is_help=True)


@app.command()
def create(
    site: SitePath,
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A further name or address of this PC. Repeatable."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")] = 1825,
    renew: Annotated[
        bool, typer.Option("--renew", help="Replace the present one, which is kept aside.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Create our own certificate and key."""
    from gateway.site.site import load_site
    from gateway.tools.cli import certificates

    print(certificates.create(load_site(site, overrides or []), host or [], days, renew=renew))


@app.command()
def show(site: SitePath, overrides: Overrides = None) -> None:
    """List our own certificate, those that we trust, and those that were rejected."""
    from gateway.site.site import load_site
    from gateway.tools.cli import certificates

    print("\n".join(certificates.listing(load_site(site, overrides or []))))


@app.command()
def trust(
    site: SitePath,
    client: Annotated[
        str | None, typer.Option(metavar="WHICH", help="A client's: a file, or a rejected one's thumbprint.")
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="WHICH", help="A source's: likewise, or its name to fetch it.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Trust a fetched certificate without asking.")] = False,
    overrides: Overrides = None,
) -> None:
    """Trust a client's or a source's certificate, or an authority's. It holds at once."""
    from gateway.site.site import load_site
    from gateway.tools.cli import certificates

    if (client is None) == (server is None):
        raise BadInput("say whose certificate it is; give either --client or --server")
    loaded = load_site(site, overrides or [])
    for line in certificates.trust(
        loaded, "servers" if server else "clients", client or server or "", ask=not yes
    ):
        print(line)


@app.command()
def distrust(
    site: SitePath,
    thumbprint: Annotated[str, typer.Argument(help="As `cert show` prints it; 8 digits will do.")],
    overrides: Overrides = None,
) -> None:
    """Stop trusting a certificate. Reload the daemon to drop a client that is connected with it."""
    from gateway.site.site import load_site
    from gateway.tools.cli import certificates

    print("\n".join(certificates.distrust(load_site(site, overrides or []), thumbprint)))
