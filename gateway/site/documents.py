"""Reads TOML files into pydantic tables, and words every fault for someone who writes no Python."""

import functools
import json
import operator
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from estimators.models.expressions import suggestion
from gateway.errors import BadInput, reason
from gateway.site.encodings import decoded

LARGEST_FILE = 1_000_000
_MOST_REPORTED = 50

Problem = tuple[str, str]
"""A dotted key, and what is wrong with it."""

NOT_A_TABLE = "must be a table; write it under a [heading] or as { key = value }"

_WORDING = {
    "missing": "is missing; add it",
    "float_type": "must be a number; write it without quotes and with a decimal point",
    "int_type": "must be a whole number; write it without quotes",
    "string_type": "must be text; put it in double quotes",
    "bool_type": "must be true or false, without quotes",
    "finite_number": "must be a finite number",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "literal_error": "must be {expected}",
    "too_short": "is empty; add at least one entry",
    "too_long": "has more than {max_length} entries, which is the limit",
    "string_too_short": "is empty; fill it in",
    "string_too_long": "is longer than {max_length} characters; shorten it",
    "union_tag_invalid": "has an unknown `kind`, {tag!r:.70}; choose from {expected_tags}",
    "union_tag_not_found": "has no `kind`; add one",
    "list_type": "must be a list; head each entry with its name in double square brackets",
    "value_error": "{error}",
} | dict.fromkeys(
    ["dict_type", "model_type", "model_attributes_type"], NOT_A_TABLE.replace("{", "{{").replace("}", "}}")
)


@dataclass
class Section:
    """A part of what `check` prints."""

    title: str
    rows: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Table(BaseModel):
    """A TOML table. Unknown keys are errors, and nothing is coerced."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, use_attribute_docstrings=True)

    @model_validator(mode="wrap")
    @classmethod
    def _reword(cls, value: Any, handler: Callable[[Any], Any]) -> Any:
        # Done here because only the table knows which keys to suggest.
        try:
            return handler(value)
        except ValidationError as error:
            details = [cls._reworded(detail) for detail in error.errors()]
            raise ValidationError.from_exception_data(cls.__name__, details) from None

    @classmethod
    def _reworded(cls, detail: ErrorDetails) -> InitErrorDetails:
        kind, text = detail["type"], detail["msg"]
        if kind == "extra_forbidden":
            kind, text = (
                "unknown",
                f"is not a known key; {suggestion(str(detail['loc'][-1]), cls.model_fields)}",
            )
        elif kind == "missing" and (examples := cls.model_fields[str(detail["loc"][0])].examples):
            text = f"is missing; add a line such as `{detail['loc'][0]} = {json.dumps(examples[0])}`"
        elif kind in _WORDING:
            text = _WORDING[kind].format(**detail.get("ctx", {}))
        error = PydanticCustomError("unknown" if kind == "unknown" else "worded", "{text}", {"text": text})
        return InitErrorDetails(type=error, loc=cls._as_written(detail["loc"]), input=detail["input"])

    @classmethod
    def _as_written(cls, location: tuple[int | str, ...]) -> tuple[int | str, ...]:
        """Where a key holds tables of several kinds, or a list of such, pydantic adds the kind as a step."""
        key = cls.model_fields.get(str(location[0])) if len(location) > 1 else None
        if key is not None and (key.discriminator or isinstance(location[1], int)):
            kind_at = 1 if key.discriminator else 2
            return location[:kind_at] + location[kind_at + 1 :]
        return location


_Table = TypeVar("_Table", bound=Table)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise BadInput(f"{path}: cannot be read ({reason(error)}); check the path") from None
    if len(content) > LARGEST_FILE:
        raise BadInput(f"{path}: is larger than {LARGEST_FILE:,} bytes; is this the right file?")
    return content


def read_text(path: Path) -> str:
    """A TOML file in whatever encoding it was saved, with plain line ends."""
    return decoded(path, read_bytes(path))


def read_document(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The file's contents, with each `dotted.key=value` applied."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, ValueError) as error:
        raise BadInput(f"{path}: {error}; {_syntax_remedy(text, str(error))}") from None
    except RecursionError:
        raise BadInput(f"{path}: nests too deeply; no key needs more than five levels") from None
    return overridden(document, overrides)


def overridden(document: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """It is changed in place."""
    for override in overrides:
        _apply(document, override)
    return document


def override_texts(overrides: Mapping[str, Any]) -> list[str]:
    """Python's values as `--set` takes them."""
    if not isinstance(overrides, Mapping):
        raise BadInput(
            f'overrides: must be a mapping, such as {{"estimator.horizon": 12}}, not {overrides!r:.70}'
        )
    return [f"{key}={_as_toml(key, value)}" for key, value in overrides.items()]


def _as_toml(key: str, value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{json.dumps(str(k))} = {_as_toml(key, v)}' for k, v in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_as_toml(key, item) for item in value)}]"
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    if isinstance(value, int | float):
        return str(value).lower()
    raise BadInput(f"overrides: {key}: {value!r:.70} is not a number, text, Boolean, list or mapping")


def validate(table: type[_Table], document: dict[str, Any]) -> tuple[_Table | None, list[Problem]]:
    """The table and its faults. Unknown keys are taken out of `document`, so the rest can still be used."""
    try:
        return table.model_validate(document), []
    except ValidationError as error:
        details = error.errors()
    problems = []
    for detail in details:
        problems.append((_dotted(detail["loc"]), detail["msg"]))
        if detail["type"] == "unknown":
            *parents, key = detail["loc"]
            del functools.reduce(operator.getitem, parents, cast(Any, document))[key]
    if all(detail["type"] == "unknown" for detail in details):
        return validate(table, document)[0], problems
    return None, problems


def report(path: Path, problems: Sequence[Problem]) -> BadInput:
    lines = list(dict.fromkeys(f"{path}: {key[:200]}: {message}" for key, message in problems))
    if len(lines) > _MOST_REPORTED:
        lines[_MOST_REPORTED:] = [f"{path}: and {len(lines) - _MOST_REPORTED} more"]
    return BadInput(*lines)


def _syntax_remedy(text: str, error: str) -> str:
    """Names what a word processor or a web page slips in, as it cannot be seen in an editor."""
    if place := re.search(r"line (\d+), column (\d+)", error):
        line = text.split("\n")[int(place[1]) - 1]
        found = line[int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"it has the character {unicodedata.name(found, ascii(found))}; type that place again"
        if line.startswith("```"):
            return "remove this line, which came with copying from a web page"
        if "\\" in line:
            return "put text with a backslash in 'single quotes'"
    return 'mend the TOML there (text needs straight "quotes", and a number a decimal point)'


def _apply(document: dict[str, Any], override: str) -> None:
    dotted, equals, text = override.partition("=")
    *parents, last = keys = [key.strip() for key in dotted.split(".")]
    if not equals or not all(keys):
        raise BadInput(f"--set {override}: write it as dotted.key=value, such as estimator.horizon=20")
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        parsed = {}
    table = document
    for depth, key in enumerate(parents, start=1):
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise BadInput(f"--set {override}: {'.'.join(keys[:depth])} is not a table; set it as a whole")
    table[last] = parsed["value"] if len(parsed) == 1 else text


def _dotted(location: Sequence[int | str]) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in location if step != "[key]")
    return "".join(steps).removeprefix(".")
