"""Profiles: named sets of keys that are laid over the rest of a site file."""

import copy
from typing import Any

from estimators.models.expressions import suggestion
from gateway.site.documents import Problem

_CHANGEABLE = (
    "model",
    "inputs",
    "sensors",
    "labs",
    "outputs",
    "estimator",
    "fallback",
    "flags",
    "faults",
    "divert",
)


def lay_over(document: dict[str, Any]) -> list[Problem]:
    """Change the document as its chosen `profile` says. The schema reports whatever has the wrong shape."""
    chosen, given = document.get("profile"), document.get("profiles")
    profiles = {n: p for n, p in given.items() if isinstance(p, dict)} if isinstance(given, dict) else {}
    problems = [
        (f"profiles.{name}.{key}", f"cannot be changed by a profile; {suggestion(key, _CHANGEABLE)}")
        for name, profile in profiles.items()
        for key in profile
        if key not in _CHANGEABLE
    ]
    if isinstance(chosen, str) and chosen not in profiles:
        problems.append(
            ("profile", f"{chosen!r} is not among the `profiles`; {suggestion(chosen, profiles)}")
        )
    elif isinstance(chosen, str) and not problems:
        _merge(document, copy.deepcopy(profiles[chosen]))
    return problems


def with_profile(document: dict[str, Any], profile: str | None) -> dict[str, Any]:
    rest = {key: value for key, value in document.items() if key != "profile"}
    return rest | {"profile": profile} if profile else rest


def _merge(table: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _merge(table[key], value)
        else:
            table[key] = value
