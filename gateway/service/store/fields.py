"""A sample's published values as bytes. Each sample points to a list of its fields, which names them."""

import functools
import json
import struct
from collections.abc import Sequence

from gateway.engine.quality import Status
from gateway.engine.quantities import Field, Value

_CODES = {"number": "d", "flag": "?", "count": "Q", "integer": "q"}


class FieldList:
    """The bytes are a status for each field, then the numbers, then the texts as JSON."""

    def __init__(self, fields: Sequence[Field], statuses: Sequence[Status] = tuple(Status)) -> None:
        self.fields, self._statuses = fields, statuses
        self._codes = {status: code for code, status in enumerate(statuses)}
        numbers = "".join(
            f"{field.length or 1}{_CODES[field.kind]}" for field in fields if field.kind in _CODES
        )
        self._numbers = struct.Struct(f"<{numbers}")

    @property
    def text(self) -> str:
        fields = [field._asdict() for field in self.fields]
        return json.dumps({"fields": fields, "statuses": [status.value for status in self._statuses]})

    @classmethod
    @functools.lru_cache(maxsize=16)
    def from_text(cls, text: str) -> "FieldList":
        stored = json.loads(text)
        return cls([Field(**field) for field in stored["fields"]], list(map(Status, stored["statuses"])))

    def pack(self, values: Sequence[Value]) -> bytes:
        numbers, texts = list[float](), list[str]()
        for field, (value, _) in zip(self.fields, values, strict=True):
            if field.kind == "text":
                texts.append(value)
            elif field.kind in _CODES:
                numbers += value if field.length else [value]
        statuses = bytes(self._codes[status] for _, status in values)
        return statuses + self._numbers.pack(*numbers) + json.dumps(texts, separators=(",", ":")).encode()

    def unpack(self, blob: bytes) -> list[Value]:
        count, position, values = len(self.fields), 0, list[Value]()
        numbers = self._numbers.unpack_from(blob, count)
        texts = json.loads(blob[count + self._numbers.size :])[::-1]
        for field, code in zip(self.fields, blob[:count], strict=True):
            value = texts.pop() if field.kind == "text" else None
            if field.kind in _CODES:
                value = (
                    list(numbers[position : position + field.length]) if field.length else numbers[position]
                )
                position += field.length or 1
            values.append((value, self._statuses[code]))
        return values
