"""Refuses a bad argument by its name."""

import math
from collections.abc import Collection
from numbers import Integral, Real


def require_among(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name}: {value!r} is not one of {', '.join(map(repr, choices))}")


def require_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name}: must be a whole number {limits}, not {value!r}")


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    if not (isinstance(value, Real) and (0 < float(value) < math.inf or (or_zero and value == 0))):
        raise ValueError(f"{name}: must be a finite number {'from' if or_zero else 'above'} 0, not {value!r}")
