"""The `[data]` table: how this site's recorded files are laid out."""

import codecs
import zoneinfo
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gateway.site.documents import Table
from gateway.site.values import Name

DateOrder = Literal["dmy", "mdy", "ymd"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d", "unix", "excel"]


def _digits_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        spelt = {zone.casefold(): zone for zone in zoneinfo.available_timezones()}
        if name.casefold() not in spelt:
            raise ValueError("is not a time zone; write UTC, or a name such as Europe/Berlin") from None
        return spelt[name.casefold()]
    return name


def _encoding(name: str) -> str:
    try:
        "time".encode(name)
        b"time".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise ValueError("is not an encoding; write one such as utf-8, cp1251 or shift_jis") from None
    return codecs.lookup(name).name


_Label = Annotated[str, Field(min_length=1, max_length=1000), BeforeValidator(_digits_as_text)]


class DataTable(Table):
    """How this site's [recorded files](data-files.md) are laid out. Most files need none of these keys."""

    columns: Annotated[dict[Name, _Label], Field(max_length=1000)] = {}
    """For a variable, its column's heading or number, its tag in a long file, or the name of its own file.
    A variable of the model that is no tag becomes a reference for `calibrate` and `--report`."""
    time_column: _Label | None = None
    """The heading or number of the column of times. Default: found by its heading or its dates."""
    rows_are_periods: bool = False
    """For a file without times: each row is one `period` after the row before."""
    tag_column: _Label | None = None
    """In a long file, the column that names the tag. Default: one headed like `Tag` or `VarName`."""
    value_column: _Label | None = None
    """In a long file, the column of values. Default: one headed like `Value` or `VarValue`."""
    date_order: DateOrder | None = None
    """The order of day, month and year in a date such as 01/02/26. Default: as the dates prove it."""
    timezone: Annotated[str, Field(max_length=100), AfterValidator(_zone)] | None = None
    """The zone of times that state none, such as `Europe/Berlin`. Default: a clock that never changes."""
    time_unit: TimeUnit | None = None
    """What a time that is a plain number counts; `unix` and `excel` are dates. Default: the unit in the
    column's heading, or seconds."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, after which the other one may group thousands. Default: as the numbers prove it."""
    good_quality: Annotated[list[_Label], Field(max_length=100)] = []
    """What a quality column holds beside a usable value. Default: `Good`, 192 and the like."""
    encoding: Annotated[str, Field(max_length=100), AfterValidator(_encoding)] | None = None
    """Such as `cp1251`. Default: found from the file."""
    sheet: _Label | None = None
    """The name of the workbook's sheet to read. Default: every sheet that holds a variable."""
    table: Annotated[int, Field(ge=1)] | None = None
    """In a file of several tables, the number of the one to read. Default: each that holds a variable."""
    where: Annotated[dict[str, _Label], Field(max_length=20)] = {}
    """Read only the rows that hold these values in these columns, such as `{ batch = "B17" }`."""
