"""Profiles: named sets of keys that are laid over the rest of a site file."""

from typing import Any

from gateway.site.documents import Problem


def lay_over(document: dict[str, Any]) -> list[Problem]:
    """Change the document as its chosen `profile` says."""
    chosen, profiles = document.get("profile"), document.get("profiles")
    if isinstance(chosen, str) and isinstance(profiles, dict) and isinstance(profiles.get(chosen), dict):
        _merge(document, profiles[chosen])
    return []


def _merge(table: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _merge(table[key], value)
        else:
            table[key] = value
