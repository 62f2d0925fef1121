"""The commands that make a site from recorded data, improve it, and judge it."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.tools.cli.data_commands import DataPaths
from gateway.tools.cli.data_flags import with_data_flags
from gateway.tools.cli.options import TERMINATED, Overrides, SitePath
from gateway.tools.cli.signals import exit_on_sigterm

app = typer.Typer()


@app.command()
@with_data_flags
def calibrate(
    site: SitePath,
    layout: list[str],
    out: Annotated[Path, typer.Option(metavar="NEW.toml", help="Where to write the new site file.")],
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="DATA...", help="CSV or .xlsx files with the inputs and sensors."),
    ] = None,
    fit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="Parameters, such as U,tau or 'alpha_*,compartments', or auto for all that the data "
            "identify. Repeatable.",
        ),
    ] = None,
    run: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILES",
            help="One run's files and any starting values, such as plc.csv,lab.csv,level=0.4. Repeatable.",
        ),
    ] = None,
    keep_sigma: Annotated[
        bool, typer.Option("--keep-sigma", help="Leave the sensors' sigma, colour and lag as they are.")
    ] = False,
    keep_noise: Annotated[
        bool, typer.Option("--keep-noise", help="Leave the states' and parameters' noise as it is.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Fit parameters and all noise to recorded runs, and write a new site file."""
    exit_on_sigterm(TERMINATED)
    from gateway.site.site import load_site
    from gateway.tools.calibration.unknowns import request
    from gateway.tools.cli.calibrate import calibrate_files

    loaded = load_site(site, [*(overrides or []), *layout])
    asked = request(loaded, fit or [], keep_sigma=keep_sigma, keep_noise=keep_noise)
    calibrate_files(loaded, overrides or [], data or [], run or [], out, asked)


@app.command()
@with_data_flags
def validate(
    site: SitePath,
    data: DataPaths,
    layout: list[str],
    report: Annotated[
        Path | None, typer.Option(metavar="REPORT.html", help="Where to write the scores, with charts.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Score a site on runs that it was not fitted to. The exit status is 1 if it fails."""
    exit_on_sigterm(TERMINATED)
    from gateway.site.site import load_site
    from gateway.tools.cli.validate import validate_files

    if not validate_files(load_site(site, [*(overrides or []), *layout]), data, report):
        raise typer.Exit(1)


@app.command()
@with_data_flags
def identify(
    data: DataPaths,
    layout: list[str],
    inputs: Annotated[list[str], typer.Option(metavar="NAMES", help="The tags to choose from, such as a,b.")],
    outputs: Annotated[
        list[str], typer.Option(metavar="NAMES", help="What to estimate. Each is a sensor too.")
    ],
    out: Annotated[Path, typer.Option(metavar="SITE.toml", help="Where to write the site file.")],
    period: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Such as 30s. Default: the time between the inputs' rows."),
    ] = None,
    horizon: Annotated[
        int, typer.Option(min=1, max=300, help="For how many periods without a reading it must predict well.")
    ] = 10,
    overrides: Overrides = None,
) -> None:
    """Fit a linear model to a historian's export, for a plant without equations, and write its site file."""
    exit_on_sigterm(TERMINATED)
    from gateway.tools.cli.identify import identify_files

    identify_files(data, inputs, outputs, out, period, horizon, overrides or [], layout)
