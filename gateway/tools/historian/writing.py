"""Writes a file whole or not at all."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from gateway.errors import BadInput, reason


@contextmanager
def text_writer(path: Path, inputs: Sequence[Path], flag: str = "--out") -> Iterator[Callable[[str], object]]:
    """Yields a function that writes text. An existing file is replaced only on success."""
    draft = None

    def unwritable(error: OSError) -> BadInput:
        return BadInput(f"{path}: cannot be written ({reason(error)}); give {flag} another path")

    def write(text: str) -> None:
        try:
            file.write(text)
        except OSError as error:  # named here, as another writer may be open inside this one
            raise unwritable(error) from None

    try:
        if path.exists() and any(os.path.exists(source) and path.samefile(source) for source in inputs):  # noqa: PTH110
            raise BadInput(f"{path}: is an input of this command; give {flag} another name")
        if path.is_file() or not path.exists():  # devices and pipes are written directly
            target = path.resolve()
            draft = target.with_name(f".{target.name}.{os.getpid()}.part")
        with (draft or path).open("w", newline="", encoding="utf-8", errors="replace") as file:
            yield write
        if draft:
            draft.replace(target)
    except OSError as error:
        raise unwritable(error) from None
    finally:
        if draft and os.path.exists(draft):  # noqa: PTH110 - never raises
            draft.unlink()


@contextmanager
def csv_writer(path: Path, inputs: Sequence[Path]) -> Iterator[Callable[[Iterable[str]], object]]:
    """Yields a function that writes one row."""
    with text_writer(path, inputs) as write:
        yield csv.writer(SimpleNamespace(write=write), lineterminator="\n").writerow
