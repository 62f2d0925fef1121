"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

TERMINATED = 143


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
