"""The demo's screen: a chart and a running story on a terminal, and the story alone anywhere else."""

import math
from dataclasses import dataclass
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from gateway.site.site import Site

_CHART_LOW, _CHART_STEP, _CHART_ROWS = 0.0975, 0.0025, 11
_MARGIN = 8
_NOTES_SHOWN = 5


@dataclass(frozen=True)
class Frame:
    time: float
    truth: float
    reading: float
    estimate: float
    sigma: float
    good: bool
    flagged: bool
    bias: float
    estimator: str
    fell_back: bool
    solve_ms: float


class DemoView:
    def __init__(self, site: Site, speed: float) -> None:
        self._title = f"Simulated line at {speed:g}x speed. Tags: {site.config.server.endpoint}"
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_terminal else None
        self._frames: list[Frame] = []
        self._notes: list[Text] = []
        self.stalled = self.survived_stall = False

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        else:
            self._console.print(self._title, soft_wrap=True)
        self.note(0.0, "Starting the daemon and the simulated plant.", "dim")
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, frame: Frame) -> None:
        last = self._frames[-1] if self._frames else None
        self._frames.append(frame)
        if last is None:
            self.note(frame.time, "Estimating the API fraction at the blender's outlet.", "green")
        elif frame.flagged and not last.flagged:
            self.note(frame.time, "NIR drift flagged as a gross error; the estimate ignores it.", "red")
        elif last.flagged and not frame.flagged:
            self.note(frame.time, "The NIR agrees again, and its flag clears.", "green")
        if last and frame.fell_back and not last.fell_back:
            self.note(
                frame.time,
                f"No answer by the deadline: the fallback ({frame.estimator}) publishes.",
                "yellow",
            )
        if last and last.fell_back and not frame.fell_back:
            self.survived_stall = self.stalled
            self.note(
                frame.time, f"The solver answers again: the primary ({frame.estimator}) is back.", "green"
            )
        self._redraw()

    def note(self, time: float, text: str, style: str) -> None:
        self._notes.append(Text(f"{time:4.0f} s  {text}", style=style))
        if not self._live:
            self._console.print(self._notes[-1], soft_wrap=True)
        self._redraw()

    def conclude(self) -> bool:
        flagged = [frame for frame in self._frames if frame.flagged]
        covered = sum(frame.fell_back for frame in self._frames)
        if flagged:
            worst_reading = max(abs(frame.reading - frame.truth) for frame in flagged)
            worst_estimate = max(abs(frame.estimate - frame.truth) for frame in flagged)
            self._console.print(
                f"While flagged, the NIR was off by up to {worst_reading:.4f} "
                f"and the estimate by up to {worst_estimate:.4f}.",
                soft_wrap=True,
            )
        else:
            self._console.print("The drift was not flagged.")
        self._console.print(
            f"The stall was survived: the fallback covered {covered} samples."
            if self.survived_stall
            else "The primary estimator was not seen to recover from the stall."
        )
        return bool(flagged) and self.survived_stall

    def _redraw(self) -> None:
        if self._live:
            self._live.update(self._screen(), refresh=True)

    def _screen(self) -> RenderableType:
        frames = self._frames[-max(10, self._console.width - _MARGIN - 1) :]
        legend = Text.assemble(
            "API fraction  ",
            ("x NIR reading", "red"),
            "  ",
            ("● estimate", "bold green"),
            "  ",
            ("- truth", "dim"),
        )
        lines = [Text(self._title, style="bold"), legend, *_chart(frames)]
        flags = [("▀", "red") if frame.flagged else ("·", "dim") for frame in frames]
        kinds = [("▀", "yellow") if frame.fell_back else ("·", "dim") for frame in frames]
        lines += [
            Text.assemble("flag".ljust(_MARGIN), *flags),
            Text.assemble("backup".ljust(_MARGIN), *kinds),
        ]
        return Group(*lines, self._summary(), Text(), *self._notes[-_NOTES_SHOWN:])

    def _summary(self) -> Text:
        if not self._frames:
            return Text()
        frame = self._frames[-1]
        return Text.assemble(
            f"{frame.estimate:.4f} ± {frame.sigma:.4f} ",
            ("Good", "green") if frame.good else ("Uncertain", "yellow"),
            "   NIR ",
            (f"GROSS ERROR {frame.bias:+.4f}", "bold red") if frame.flagged else ("healthy", "green"),
            f"   {frame.estimator} in {frame.solve_ms:.2f} ms",
        )


def _chart(frames: list[Frame]) -> list[Text]:
    grid = [[(" ", "")] * len(frames) for _ in range(_CHART_ROWS)]
    for column, frame in enumerate(frames):
        marks = ((frame.truth, "-", "dim"), (frame.reading, "x", "red"), (frame.estimate, "●", "bold green"))
        for value, mark, style in marks:
            if math.isfinite(value):
                row = min(max(round((value - _CHART_LOW) / _CHART_STEP), 0), _CHART_ROWS - 1)
                grid[row][column] = (mark, style)
    labels = [f"{_CHART_LOW + row * _CHART_STEP:.3f}" if row % 2 else "" for row in range(_CHART_ROWS)]
    return [Text.assemble(f"{labels[row]:>6} │", *grid[row]) for row in reversed(range(_CHART_ROWS))]
