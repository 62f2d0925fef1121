"""The flags that every command which reads data takes. Each stands for a key of the `[data]` table."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.errors import BadInput

if TYPE_CHECKING:
    from gateway.site.data_schema import DataTable

_PANEL = "Layout of the data, where it cannot be told from the files"
_FLAGS = {
    "column": ("VARIABLE=COLUMN", "A variable's heading, column number, tag or file. Repeatable."),
    "time_column": ("COLUMN", "The heading or number of the column of times."),
    "rows_are_periods": ("", "The file has no times, and each row is one period."),
    "tag_column": ("COLUMN", "In a long file, the column of tag names."),
    "value_column": ("COLUMN", "In a long file, the column of values."),
    "date_order": ("dmy|mdy|ymd", "The order of day, month and year."),
    "timezone": ("ZONE", "That of times without one, such as Europe/Berlin."),
    "time_unit": ("UNIT", "What a plain number counts: s, ms, us, ns, min, h, d, unix or excel."),
    "decimal": ("point|comma", "The decimal mark."),
    "good_quality": ("TEXT", "A quality that marks a usable value. Repeatable."),
    "encoding": ("NAME", "Such as cp1251."),
    "sheet": ("NAME", "The workbook's sheet to read."),
    "table": ("NUMBER", "In a file of several tables, the one to read."),
    "where": ("COLUMN=VALUE", "Read only the rows that hold this. Repeatable."),
}
_REPEATABLE = ("column", "good_quality", "where")


def with_data_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's parameter `layout` by the flags, and hands it them as overrides."""

    @functools.wraps(command)
    def flagged(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _FLAGS}
        command(**arguments, layout=[o for name, v in given.items() if v for o in _overrides(name, v)])

    signature = inspect.signature(command)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "layout"]
    for name, (metavar, text) in _FLAGS.items():
        option = typer.Option(
            f"--{name.replace('_', '-')}", metavar=metavar or None, help=text, rich_help_panel=_PANEL
        )
        kind: object = (
            Annotated[list[str] | None, option] if name in _REPEATABLE else Annotated[str | None, option]
        )
        kind = kind if metavar else Annotated[bool | None, option]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        )
    flagged.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    flagged.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flagged


def data_options(changes: list[str]) -> "DataTable":
    """What the flags and any `--set data.KEY` say, where there is no site."""
    from gateway.site.data_schema import DataTable
    from gateway.site.documents import read_document, report, validate

    given = read_document(Path(os.devnull), changes).get("data", {})
    options, problems = validate(DataTable, given)
    if options is None or problems:
        raise report(Path("The flags"), [(f"data.{key}".rstrip("."), text) for key, text in problems])
    return options


def _overrides(flag: str, value: Any) -> list[str]:
    if flag == "column":
        return [f"data.columns.{name}={_toml(label)}" for name, label in _pairs(flag, value).items()]
    if flag == "where":
        entries = (f"{_toml(label)} = {_toml(text)}" for label, text in _pairs(flag, value).items())
        return [f"data.where={{{', '.join(entries)}}}"]
    return [f"data.{flag}={value if flag == 'table' else _toml(value)}"]


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value or (flag == "column" and not key.isidentifier()):
            raise BadInput(f"--{flag} {text}: write it as {_FLAGS[flag][0]}")
        pairs[key] = value
    return pairs


def _toml(value: str | bool | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
