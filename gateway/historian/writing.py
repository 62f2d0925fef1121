"""Writes a CSV file whole or not at all."""

import csv
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gateway.errors import BadInput, reason


@contextmanager
def csv_writer(path: Path, inputs: Sequence[Path]) -> Iterator[Callable[[Iterable[str]], object]]:
    """Yields a function that writes one row. An existing file is replaced only on success."""
    draft = None
    try:
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise BadInput(f"{path}: is an input of this command; give --out another name")
        if path.is_file() or not path.exists():  # devices and pipes are written directly
            target = path.resolve()
            draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        with (draft or path).open("w", newline="", encoding="utf-8") as file:
            yield csv.writer(file, lineterminator="\n").writerow
        if draft:
            draft.replace(target)
    except OSError as error:
        raise BadInput(f"{path}: cannot be written ({reason(error)}); give --out another path") from None
    finally:
        if draft and os.path.exists(draft):  # noqa: PTH110 - never raises
            draft.unlink()


def cell(value: float) -> str:
    return f"{value:.12g}" if math.isfinite(value) else ""
