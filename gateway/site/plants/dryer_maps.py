"""From a dryer's table of measured coefficients to its maps and its reduced bases."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

import numpy as np

from estimators.interface import Array
from estimators.models.dryer import bilinear
from estimators.models.dryer.maps import Map, fit
from estimators.models.dryer.model import COEFFICIENTS, SETTINGS
from estimators.models.model import ModelError
from gateway.errors import BadInput
from gateway.site.columns import numbered_column

_FEWEST_ROWS, _MOST_ROWS = 6, 200
_LARGEST_ERROR = 0.05  # of the inlet's moisture
_METHOD = 1  # names the cached bases, so raise it when the reduction changes
_MOST_CACHED = 16


@functools.lru_cache(maxsize=2)
def maps_in(path: Path, content: bytes) -> dict[str, Map]:
    columns = {name: numbered_column(path, content, name) for name in (*SETTINGS, *COEFFICIENTS)}
    lines = sorted({line for column in columns.values() for line in column})
    if not _FEWEST_ROWS <= len(lines) <= _MOST_ROWS:
        raise BadInput(f"{path}: has {len(lines)} rows; give {_FEWEST_ROWS} to {_MOST_ROWS} operating points")
    for name, column in columns.items():
        for line in lines:
            if line not in column:
                raise BadInput(f"{path}: line {line}: has no {name}; fill it in, or remove the row")
            if name in COEFFICIENTS and not 1e-30 < column[line] < 1e30:
                raise BadInput(
                    f"{path}: line {line}: {name} is not a positive number; mend it, or remove the row"
                )
        if name in SETTINGS and len(set(column.values())) < 2:
            raise BadInput(f"{path}: every row has the same {name}; add rows with another")
    table = np.array([[column[line] for column in columns.values()] for line in lines])
    points, values = np.hsplit(table, [len(SETTINGS)])
    return {name: fit(points, column) for name, column in zip(COEFFICIENTS, values.T, strict=True)}


def reduced_bases(cells: int, order: int, maps: dict[str, Map], length: float, cache: Path | None) -> Array:
    """For the middle of the table's Péclet numbers, and checked at both of their ends."""
    points = maps["velocity"].points
    numbers = [length * float(maps["velocity"].at(*row) / maps["dispersion"].at(*row)) for row in points]
    # Rounded, so that the last digits of a fit do not make for other bases.
    bases = _bases(cells, order, float(f"{np.sqrt(min(numbers) * max(numbers)):.2g}"), cache)
    full = bilinear.on_a_grid(cells)
    if (
        error := max(bilinear.steady_error(full, bases, end(numbers)) for end in (min, max))
    ) > _LARGEST_ERROR:
        fault = f"errs by {error:.0%} of the inlet's moisture" if error < 1 else "is unstable"
        remedy = "raise this, and check that the table is in m/s and m²/s"
        raise ModelError([("order", f"the reduced model {fault} within the table's range; {remedy}")])
    return bases


@functools.lru_cache(maxsize=8)
def _bases(cells: int, order: int, peclet: float, cache: Path | None) -> Array:
    key = f"dryer-{_METHOD}-{cells}-{order}-{peclet:g}"
    with contextlib.suppress(OSError, ValueError):
        for path in cache.glob(f"{key}-*.bases") if cache else ():
            if path.name == _name(key, content := path.read_bytes()):
                return np.frombuffer(content, "<f8").reshape(2, cells, order)
    try:
        with np.errstate(all="ignore"):
            content = bilinear.h2_bases(cells, order, peclet).astype("<f8").tobytes()
    except (ValueError, RuntimeError):
        remedy = "try another, and check that the table is in m/s and m²/s"
        raise ModelError([("order", f"no reduced model was found; {remedy}")]) from None
    if cache:
        with contextlib.suppress(OSError):  # without it, the next start only takes longer
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            (partial := cache / f"{key}.{os.getpid()}").write_bytes(content)
            partial.replace(cache / _name(key, content))
            for old in sorted(cache.glob("*.bases"), key=lambda path: path.stat().st_mtime)[:-_MOST_CACHED]:
                old.unlink()
    return np.frombuffer(content, "<f8").reshape(2, cells, order)


def _name(key: str, content: bytes) -> str:
    return f"{key}-{hashlib.sha256(content).hexdigest()[:20]}.bases"
