"""The `replay` column of an export, and the companion file for what does not fit in a cell."""

import base64
from pathlib import Path
from typing import NamedTuple

from gateway.service.store.records import Given, unpack_given

COLUMN = "replay"
PUBLISHED = "published."
FRESH = "fresh"
_VERSION, _OLDER = "v2", ("v1",)


class OlderRelease(Exception):
    """Its engine was given other things, so its samples cannot be taken as it took them."""


class Start(NamedTuple):
    """On the first row, and wherever the daemon started or took another configuration."""

    state: str
    """FRESH, or the name of a state in the companion."""
    numerics: str
    profile: str


def companion_of(export: Path) -> Path:
    """A zip file of `<state>.state`, `<state>.lead-in` and `<numerics>.json`."""
    return export.with_name(f"{export.name}.replay")


def replay_cell(given: bytes, start: Start | None = None) -> str:
    return ":".join([_VERSION, base64.b64encode(given).decode(), *(start or ())])


def start_in(cell: str) -> Start | None:
    """Raises `ValueError` or `OlderRelease`."""
    version, _, *start = cell.split(":")
    if version in _OLDER:
        raise OlderRelease
    if version != _VERSION or len(start) not in (0, len(Start._fields)):
        raise ValueError
    return Start(*start) if start else None


def given_in(cell: str) -> Given:
    return unpack_given(base64.b64decode(cell.split(":")[1], validate=True))
