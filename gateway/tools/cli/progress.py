"""Progress, as bars for a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


def progress_bars() -> Progress:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@contextmanager
def reading(progress: Progress) -> Iterator[None]:
    bar = progress.add_task("Reading", total=None)
    yield
    progress.remove_task(bar)


def steps(progress: Progress) -> Callable[[str], None]:
    """Shows the present step of a long task. Where there is no terminal, each step gets a line."""
    bar, last = progress.add_task("", total=None), ""

    def show(step: str) -> None:
        nonlocal last
        if step != last and progress.disable:
            print(f"{step}...", file=sys.stderr, flush=True)
        progress.update(bar, description=(last := step))

    return show
