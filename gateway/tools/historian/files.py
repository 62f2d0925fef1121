"""Opens a data file of any kind, as its first bytes show it to be."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

from gateway.errors import BadInput
from gateway.site.data_schema import DataTable
from gateway.tools.historian.sheets import LONGEST_LINE, Sheet, TextFile, encoding_of, unreadable
from gateway.tools.historian.tables import Table, find_tables
from gateway.tools.historian.typed_sheets import parquet_sheet, worksheets


def open_tables(path: Path, options: DataTable, stack: ExitStack) -> list[list[Table]]:
    """Those of each sheet that has any. `stack` closes whatever is left open."""
    sheets = _open_sheets(path, options, stack)
    titles = [sheet.title for sheet in sheets]
    if options.sheet and any(titles):
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == options.sheet.casefold()]
    if not sheets:
        raise BadInput(f"{path}: has no sheet {options.sheet!r}; give --sheet one of {', '.join(titles)}")
    found = [tables for sheet in sheets if (tables := find_tables(sheet, options))]
    if not found:
        raise BadInput(f"{path}: has no column named time, nor any rows of numbers; is this the right file?")
    if (number := options.table) is None:
        return found
    if number > (most := max(map(len, found))):
        raise BadInput(f"{path}: has no table {number}; give --table a number up to {most}")
    return [[tables[number - 1]] for tables in found if number <= len(tables)]


def _open_sheets(path: Path, options: DataTable, stack: ExitStack) -> list[Sheet]:
    content = path
    try:
        with path.open("rb") as file:
            if not path.is_file():  # a pipe can be read only once
                content = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data")
                with content.open("wb") as copy:
                    copy.write(start := file.read(LONGEST_LINE))
                    if len(start) == LONGEST_LINE and path.is_fifo():  # a device may never end
                        shutil.copyfileobj(file, copy)
        with content.open("rb") as file:
            start = file.read(LONGEST_LINE)
    except OSError as error:
        raise unreadable(path, error) from None
    if start.startswith(b"PK\x03\x04"):
        return worksheets(path, content, stack)
    if start.startswith(b"PAR1") and start[4:5] < b" " and start[4:5] not in b"\t\r\n":  # not a heading PAR1
        return [parquet_sheet(path, content, stack)]
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadInput(f"{path}: is an .xls file, or is locked or packed; save it as CSV or plain .xlsx")
    labels = [*options.columns.values(), *options.where, options.time_column or ""]
    return [TextFile(path, content, encoding_of(start, options.encoding, labels))]
