"""Small files of numbers that a site names: one number a line, or a column of a table."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from estimators.models.expressions import suggestion
from gateway.errors import BadInput
from gateway.site.encodings import decoded

_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null")
_SEPARATORS = "\t;,|"
_HEADING_WITHIN = 20  # lines


def numbered_column(path: Path, content: bytes, column: str | None) -> dict[int, float]:
    """By line."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadInput(f"{path}: is a workbook; save its sheet as CSV")
    lines = decoded(path, content).replace("\N{MINUS SIGN}", "-").split("\n")
    values, marks = {}, set()
    try:
        for number, cell in _alone(path, lines) if column is None else _column(path, lines, column):
            if cell.lower() in _MISSING:
                continue
            if not _NUMBER.fullmatch(cell) or not abs(value := float(cell.replace(",", "."))) < 1e100:
                remedy = "mend or remove it" + ("" if column else ", or name the `column` to read")
                raise BadInput(f"{path}: line {number}: {cell[:40]!r} is not a number; {remedy}")
            marks |= {".", ","}.intersection(cell)
            if len(marks) > 1:
                raise BadInput(f"{path}: line {number}: has the other decimal mark; use one throughout")
            values[number] = value
    except csv.Error as error:
        raise BadInput(f"{path}: is not a table ({error}); save it as CSV") from None
    return values


def _alone(path: Path, lines: list[str]) -> Iterator[tuple[int, str]]:
    cells = [line.strip().rstrip(_SEPARATORS).strip('" ') for line in lines]
    start = next((n for n, cell in enumerate(cells[:_HEADING_WITHIN]) if re.match(r"[-+.,]*[0-9]", cell)), 0)
    # Under the heading "time,error", the row 1,5 is not one and a half.
    if start and "," in cells[start - 1] and "," in lines[start] and '"' not in lines[start]:
        raise BadInput(f"{path}: line {start}: heads several columns; name the `column` to read")
    return enumerate(cells[start:], start=start + 1)


def _column(path: Path, lines: list[str], column: str) -> Iterator[tuple[int, str]]:
    seen = []
    for start, line in enumerate(lines[:_HEADING_WITHIN], start=1):
        separator = next((mark for mark in _SEPARATORS if mark in line), "\t")
        headings = [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
        seen += [cell for cell in headings if cell[:1].isalpha()]
        folded = [heading.casefold() for heading in headings]
        if column.strip().casefold() not in folded:
            continue
        if folded.count(column.strip().casefold()) > 1:
            raise BadInput(f"{path}: line {start}: has two columns named {column!r}; rename one")
        place = folded.index(column.strip().casefold())
        rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
        for row in rows:
            if any(cell.strip() for cell in row[len(headings) :]):
                remedy = "separate the columns by semicolons if numbers have decimal commas"
                raise BadInput(
                    f"{path}: line {start + rows.line_num}: has more cells than headings; {remedy}"
                )
            yield start + rows.line_num, "".join(row[place : place + 1]).strip()
        return
    raise BadInput(f"{path}: has no column {column!r}; {suggestion(column, dict.fromkeys(seen))}")
