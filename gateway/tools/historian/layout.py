"""Which columns of a table hold what."""

from dataclasses import dataclass, field
from datetime import tzinfo

from gateway.errors import BadInput
from gateway.tools.historian.header import Header


@dataclass(frozen=True, slots=True)
class Column:
    variable: str
    """Empty in a long file, where each row names its own."""
    value: int
    quality: int | None = None
    validity: bool = False
    """Whether the quality is a yes or no."""
    stamp: int | None = None
    """The column of source times."""


@dataclass(frozen=True, slots=True)
class Group:
    """Columns that share their times."""

    time: tuple[int, ...]
    """One column, or the date's and the time of day's, or none if the rows are periods."""
    unit: str | None
    milliseconds: int | None
    columns: list[Column]


@dataclass
class Layout:
    header: Header
    groups: list[Group] = field(default_factory=list)
    tag: int | None = None
    """The column that names the variable, in a long file."""
    unit: int | None = None
    """And the one that names its unit."""
    wincc_days: int | None = None
    zone: tzinfo | None = None
    """That which the heading of the times states."""
    time_guessed: bool = False
    """Whether plain numbers were taken for the times on little evidence."""
    where: list[tuple[int, str]] = field(default_factory=list)

    def heading(self, column: int) -> str:
        return self.header.headings[column][:60] or str(column + 1)


class NothingWanted(BadInput):
    """The table holds none of the site's variables, or none that can be read."""


class NoTime(NothingWanted):
    def __init__(self, where: str, why: str) -> None:
        super().__init__(
            f"{where}: has no column named time ({why}); name it with --time-column, or add "
            "--rows-are-periods if each row is one period"
        )
