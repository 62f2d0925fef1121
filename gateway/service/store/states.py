"""A saved state as bytes: compressed JSON, followed by its arrays. Reading one runs no code."""

import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from estimators.interface import Saved
from gateway.service.store.format_1 import upgraded_state

FORMAT = 2
_HEAD = struct.Struct("<BI")  # the format, and the length of the JSON
_LARGEST = 2**31
_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


class Unreadable(Exception):
    pass


def encode(saved: Saved) -> bytes:
    arrays: list[bytes] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value.astype(_TYPES[value.dtype.kind], copy=False).tobytes())
        return {"@array": value.dtype.kind, "shape": value.shape}

    text = json.dumps(saved, default=set_aside, separators=(",", ":")).encode()
    compressor = zlib.compressobj(1)
    parts = [compressor.compress(part) for part in (_HEAD.pack(FORMAT, len(text)), text, *arrays)]
    return b"".join([*parts, compressor.flush()])


def decode(blob: bytes) -> Saved:
    """The compression's checksum shows any damage."""
    try:
        inflater = zlib.decompressobj()
        content = inflater.decompress(blob, _LARGEST)
        version, length = _HEAD.unpack_from(content)
        if not inflater.eof:
            raise ValueError
        if version not in (1, FORMAT):
            raise Unreadable(f"it has format {version}, which this version does not read")
        position = _HEAD.size + length

        def fetch(table: dict[str, Any]) -> Any:
            nonlocal position
            if "@array" not in table:
                return table
            array = np.frombuffer(content, _TYPES[table["@array"]], math.prod(table["shape"]), position)
            position += array.nbytes
            return array.reshape(table["shape"]).copy()

        saved = dict(json.loads(content[_HEAD.size : _HEAD.size + length], object_hook=fetch))
        return upgraded_state(saved) if version == 1 else saved
    except (zlib.error, struct.error, ValueError, KeyError, TypeError, RecursionError):
        raise Unreadable("it is damaged") from None
