"""Compiles C to a shared library and caches it. Every failure means "interpret instead"."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import casadi as ca

_Loaded = TypeVar("_Loaded")

_TIMEOUT_SECONDS = 100
_MOST_INSTRUCTIONS = 150_000  # beyond this the compiler takes minutes
_LONGEST_SOURCE = 6_000_000  # characters; likewise
_MOST_CACHED = 64


@dataclass(frozen=True)
class Compiler:
    cache: Path | None = None
    """Where libraries are kept. Without one, or if it is unusable, each start compiles again."""

    def functions(self, functions: Sequence[ca.Function]) -> list[ca.Function] | None:
        """Compiled twins of the functions."""
        if sum(function.n_instructions() for function in functions) > _MOST_INSTRUCTIONS:
            return None
        generator = ca.CodeGenerator("stage")
        try:
            for function in functions:
                _require_c_code(function)
                generator.add(function)
        except RuntimeError:
            return None
        if len(source := generator.dump()) > _LONGEST_SOURCE:
            return None
        return self._build(
            source,
            ["-O1", "-fno-math-errno"],
            lambda path: [ca.external(function.name(), str(path)) for function in functions],
        )

    def library(self, source: str) -> ctypes.CDLL | None:
        """Hand-written C, optimised for this processor."""
        for flags in (["-O3", "-march=native"], ["-O3"]):
            if library := self._build(source, flags, lambda path: ctypes.CDLL(str(path))):
                return library
        return None

    def _build(self, source: str, flags: list[str], load: Callable[[Path], _Loaded]) -> _Loaded | None:
        key = _digest("\0".join([source, *flags, _processor()]).encode())
        if self.cache is not None:
            with contextlib.suppress(OSError, RuntimeError):
                for path in self.cache.glob(f"{key}-*.so"):
                    # Loading a truncated library crashes the process, so the name carries a checksum.
                    if path.name == _library_name(key, path):
                        return load(path)
        command = compiler_command()
        if command is None:
            return None
        for folder in dict.fromkeys([self.cache, None]):
            try:
                return _compile([*command, *flags], source, key, folder, load)
            except subprocess.TimeoutExpired:
                break
            except (OSError, RuntimeError, subprocess.CalledProcessError):
                continue  # the cache may be full, read-only or mounted noexec
        return None


def _require_c_code(function: ca.Function) -> None:
    """CasADi would only warn, and write code that does not compile."""
    if any(inner.class_name() == "Newton" for inner in function.find_functions()):
        raise RuntimeError("its Newton solver has no C code")


def _compile(
    command: list[str], source: str, key: str, cache: Path | None, load: Callable[[Path], _Loaded]
) -> _Loaded:
    if cache is not None:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache, prefix="build-") as scratch:
        built = Path(scratch, "built.so").absolute()
        subprocess.run(
            [*command, "-shared", "-fPIC", "-o", str(built), "-x", "c", "-", "-lm"],
            input=source.encode(),
            env={**os.environ, "TMPDIR": str(built.parent)},
            capture_output=True,
            timeout=_TIMEOUT_SECONDS,
            check=True,
        )
        library = built.replace((cache or built.parent).absolute() / _library_name(key, built))
        loaded = load(library)
    if cache is not None:
        _drop_oldest(cache)
    return loaded


def _drop_oldest(cache: Path) -> None:
    with contextlib.suppress(OSError):
        for path in sorted(cache.glob("*-*.so"), key=lambda path: path.stat().st_mtime)[:-_MOST_CACHED]:
            path.unlink()


def compiler_command() -> list[str] | None:
    named = os.environ.get("CC")
    candidates = [named.split()] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in candidates if command and shutil.which(command[0])), None)


def _processor() -> str:
    """Tells processors apart, since a cache may move to a machine with other instructions."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
    return platform.machine()


def _library_name(key: str, path: Path) -> str:
    return f"{key}-{_digest(path.read_bytes())}.so"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
