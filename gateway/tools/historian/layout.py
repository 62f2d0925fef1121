"""Which columns of a sheet hold what, and what its rows look like."""

import re
from dataclasses import dataclass, field

from gateway.errors import BadInput
from gateway.tools.historian import dates
from gateway.tools.historian.cells import is_number

MOST_HEADER_ROWS = 12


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
    units: tuple[str, ...] = ()
    """What the header rows have that may be its unit."""


@dataclass(frozen=True, slots=True)
class Group:
    """Columns that share their times."""

    time: tuple[int, ...]
    """One column, or the date's and the time of day's."""
    unit: str | None
    columns: list[Column]


@dataclass
class Layout:
    separator: str
    first_line: int
    header: list[str]
    """Empty texts if the file has none."""
    above: list[list[str]]
    """Every row before the data. Files that were joined repeat them."""
    groups: list[Group] = field(default_factory=list)
    tag: int | None = None
    """The column that names the variable, in a long file."""
    unit: int | None = None
    """And the one that names its unit."""
    wincc_days: int | None = None
    where: list[tuple[int, str]] = field(default_factory=list)

    def heading(self, column: int) -> str:
        return self.header[column][:60] or str(column + 1)


class NothingWanted(BadInput):
    """The sheet holds none of the site's variables."""


def is_time(cell: str) -> bool:
    return dates.is_date(cell) or dates.is_time_of_day(cell)


def is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and (any(map(is_time, cells)) or sum(map(is_number, cells)) > 1)


def is_row(cells: list[str]) -> bool:
    """As against a further header row, whose units and descriptions may hold a digit or two."""
    filled = [cell for cell in cells if cell]
    return is_data(cells) or bool(
        re.match(r"[-+]?\d", filled[0]) and (len(filled) == 1 or is_number(filled[0]))
    )
