"""Makes `docs/site-file.md` and the committed JSON Schema from the site file's pydantic tables.

python -m gateway.tools.commissioning.reference
"""

import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gateway.tools.commissioning.json_schema import DURATION, Schema, described_schema, schema_text

_OPENING = """\
<!-- Made from the docstrings in gateway/site by `python -m gateway.tools.commissioning.reference`. -->
# The site file

One TOML file describes one soft sensor. `softsensor check SITE` lists its faults together, and an unknown key
is a fault. [Commissioning](commissioning.md) shows how to write one; [Models](models.md) explains `[model]`.

A duration is a number of seconds, or text with `ms`, `s`, `min`, `h` or `d`, up to a year. A name of a source
or variable has up to 64 letters, digits and underscores. `[a, b]` is a pair of numbers, the lowest first. It
may hold `inf`, except in a `scale` and in an output's `range`. The file is at most 1 MB, in any
[encoding that Notepad offers](commissioning.md#encodings)."""
_UNLIMITED = 1e100
_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}


class _Place(NamedTuple):
    """Where a table may stand."""

    path: str
    field: Schema
    kind: str = ""
    """Named if other tables may stand there too."""


def generated_files() -> dict[str, str]:
    """The text of each, by its path in a checkout."""
    return {"docs/site-file.md": reference_text(), "docs/site.schema.json": schema_text()}


def reference_text() -> str:
    root = described_schema()
    tables: dict[str, Schema] = root["$defs"] | {"": root}
    places: dict[str, list[_Place]] = {"": [_Place("", {})]}
    _find_places(tables, "", places[""][0], places)
    shown: dict[str, str] = {}
    parts = [_OPENING, *(part for n, at in places.items() for part in _section(tables[n], at, shown))]
    return "\n\n".join(parts) + "\n"


def tables_in(field: Schema) -> Iterator[tuple[str, str]]:
    """The tables that a key may hold, each with what it adds to the key's path."""
    if "$ref" in field:
        yield field["$ref"].rpartition("/")[2], ""
    for choice in field.get("anyOf", ()):
        yield from tables_in(choice)
    for key, step in (("additionalProperties", ".<name>"), ("items", "")):
        if isinstance(field.get(key), dict):
            yield from ((name, step + more) for name, more in tables_in(field[key]))


def _find_places(
    tables: dict[str, Schema], name: str, outer: _Place, places: dict[str, list[_Place]]
) -> None:
    for key, field in tables[name].get("properties", {}).items():
        inner = list(tables_in(field))
        for table, step in inner:
            path = f"{outer.path}.{key}{step}".lstrip(".")
            kind = outer.kind if any(known.path == path for at in places.values() for known in at) else ""
            place = _Place(path, field, tables[table]["properties"]["kind"]["const"] if inner[1:] else kind)
            if place.path not in [known.path for known in places.setdefault(table, [])]:
                places[table].append(place)
                _find_places(tables, table, place, places)


def _section(table: Schema, places: list[_Place], shown: dict[str, str]) -> Iterator[str]:
    """`shown` has the rows so far, and their sections, so that an inherited key is explained once."""
    first, *others = places
    heading = f"`[{first.path}]`" if first.path else "Top level"
    heading += f' with `kind = "{first.kind}"`' if first.kind else ""
    yield f"## {heading}"

    notes = [table.get("description", ""), first.field.get("description", "")]
    if (most := first.field.get("maxProperties")) and f"{most:,}" not in "".join(notes):
        notes.append(f"There may be {most:,}.")
    if first.field.get("minProperties"):
        notes.append("At least one is required.")
    if others:
        notes.append(f"It also stands at {', '.join(f'`[{place.path}]`' for place in others)}.")
    rows, inherited = [], dict[str, list[str]]()
    for key, field in table.get("properties", {}).items():
        if any(tables_in(field)) or (first.kind and key == "kind"):
            continue
        row = _row(key, field, required=key in table.get("required", ()))
        if shown.setdefault(row, heading) == heading:
            rows.append(row)
        else:
            inherited.setdefault(shown[row], []).append(f"`{key}`")
    notes += [f"It takes {', '.join(keys)} as {where} does." for where, keys in inherited.items()]
    if text := " ".join(" ".join(dict.fromkeys(notes)).split()):
        yield textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)
    if rows:
        yield "\n".join(["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows])


def _row(key: str, field: Schema, *, required: bool) -> str:
    meaning, _, default = " ".join(field.get("description", "").split()).partition("Default: ")
    if required:
        default = "*required*"
    elif not default:
        given = field.get("default", "")
        default = "none" if given in ("", []) else _written(given, timed=DURATION in field.get("anyOf", ()))
    cells = [f"`{key}`", _values(field), default.removesuffix("."), meaning.strip().removesuffix(".")]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _values(field: Schema) -> str:
    choices = field.get("anyOf", [])
    if DURATION in choices:
        return "duration" + _limits(choices[1], timed=True)
    if choices:
        return ", ".join(map(_values, choices))
    if "enum" in field or "const" in field:
        return ", ".join(_written(choice) for choice in field.get("enum") or [field["const"]])
    kind = field.get("type", "any")
    if kind == "array" and field.get("minItems") == field.get("maxItems") == 2:
        return "`[a, b]`"
    words = {"string": "text", "integer": "whole number", "boolean": "`true`, `false`"}
    words |= {"array": "list", "object": "table"}
    text = " or ".join(words.get(k, str(k)) for k in (kind if isinstance(kind, list) else [kind]))
    most = field.get("maxItems") or field.get("maxProperties")
    return text + _limits(field) + (f" of up to {most:,}" if most else "")


def _limits(field: Schema, *, timed: bool = False) -> str:
    least, most = field.get("minimum", -_UNLIMITED), field.get("maximum", _UNLIMITED)
    if field.get("exclusiveMinimum") == 0 or 0 < least <= 1 / _UNLIMITED:
        return " above 0" + (f", to {_written(most, timed=timed)}" if most < _UNLIMITED else "")
    if most < _UNLIMITED:
        return f", {_written(least, timed=timed)} to {_written(most, timed=timed)}"
    return f" from {_written(least)}" if least > -_UNLIMITED and not timed else ""


def _written(value: object, *, timed: bool = False) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return f"`{value if isinstance(value, str) else json.dumps(value)}`"
    if timed and value:
        unit = next(unit for unit, size in _UNITS.items() if value >= size or unit == "ms")
        return f"{value / _UNITS[unit]:g} {unit}"
    return f"{value:,}" if isinstance(value, int) else re.sub(r"e-0", "e-", f"{value:g}")


if __name__ == "__main__":
    for name, content in generated_files().items():
        (Path(__file__).parents[3] / name).write_text(content, "utf-8")
