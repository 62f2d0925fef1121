"""The site file's JSON Schema. It describes what is written, where pydantic's would describe what is kept."""

import json
import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from gateway.site import values
from gateway.site.plants.common import Shorthand
from gateway.site.schema import SiteTable

Schema = dict[str, Any]

DURATION = {"type": "string", "pattern": r"^\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*(ms|s|min|h|d)\s*$"}
_PATTERNS = {
    "_name": r"^[A-Za-z_][A-Za-z0-9_]{0,63}$",
    "_node_id": r"^(/.+|(ns=[0-9]+;|nsu=.+;)?([sgb]=.+|i=[0-9]+))$",
    "_endpoint": r"^\s*[Oo][Pp][Cc]\.[Tt][Cc][Pp]://.+:[0-9]+",
}
_IN_A_PROFILE = "InAProfile"
_LINK = re.compile(r"\[([^\]]+)\]\([^)]*\)")


class _AsWritten(GenerateJsonSchema):
    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        """TOML has no null."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        found = super().default_schema(schema)
        if found.get("default") is None or isinstance(found["default"], dict):
            found.pop("default", None)
        return found

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> Schema:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def tuple_schema(self, schema: core_schema.TupleSchema) -> Schema:
        """In the form that editors of every age know. All our tuples have items of one type."""
        found = super().tuple_schema(schema)
        return {"items": found.pop("prefixItems", [found.get("items")])[0], **found}

    def dict_schema(self, schema: core_schema.DictSchema) -> Schema:
        found = super().dict_schema(schema)
        if patterns := found.pop("patternProperties", None):
            ((pattern, entry),) = patterns.items()
            found |= {"propertyNames": {"pattern": pattern}, "additionalProperties": entry}
        return found

    def function_after_schema(self, schema: core_schema.AfterValidatorFunctionSchema) -> Schema:
        pattern = _PATTERNS.get(getattr(schema["function"]["function"], "__name__", ""))
        return super().function_after_schema(schema) | ({"pattern": pattern} if pattern else {})

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        kept = super().function_before_schema(schema)
        function: Any = schema["function"]["function"]
        if function is values.seconds:
            return {"anyOf": [DURATION, kept if "exclusiveMinimum" in kept else {"minimum": 0} | kept]}
        if isinstance(function, Shorthand):
            short = self.resolve_ref_schema(kept)["properties"][function.key]
            return {"anyOf": [kept, {key: value for key, value in short.items() if key != "description"}]}
        if function.__name__ == "_version":
            return {"const": 1}
        if function.__name__ == "_digits_as_text":
            return kept | {"type": ["string", "integer"]}
        return kept


def described_schema() -> Schema:
    """With the docstrings as they are, in Markdown."""
    return SiteTable.model_json_schema(schema_generator=_AsWritten)


def schema_text() -> str:
    """For editors. A profile's tables are the site's own, without any required key."""
    schema = _for_editors(described_schema())
    tables = schema.pop("definitions")
    inside = {key: value for key, value in schema["properties"].items() if not key.startswith("profile")}
    schema["properties"]["profiles"]["additionalProperties"] = _partial(
        {"type": "object", "properties": inside, "additionalProperties": False}
    )
    tables |= {name + _IN_A_PROFILE: _partial(table) for name, table in tables.items()}
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "An opcua-softsensor site file"}
    return json.dumps(head | schema | {"definitions": tables}, indent=1) + "\n"


def plain(markdown: str) -> str:
    return " ".join(_LINK.sub(r"\1", markdown).split())


def _for_editors(part: Any) -> Any:
    if isinstance(part, list):
        return [_for_editors(item) for item in part]
    if not isinstance(part, dict):
        return part
    changed = {("definitions" if key == "$defs" else key): _for_editors(v) for key, v in part.items()}
    if isinstance(changed.get("description"), str):
        changed["description"] = plain(changed["description"])
    if isinstance(changed.get("title"), str):
        del changed["title"]
    if "$ref" in changed:
        changed["$ref"] = changed["$ref"].replace("$defs", "definitions")
    return changed


def _partial(part: Any) -> Any:
    if isinstance(part, list):
        return [_partial(item) for item in part]
    if not isinstance(part, dict):
        return part
    dropped = ("required", "minProperties", "description", "default", "examples")
    return {
        key: value + _IN_A_PROFILE if key == "$ref" else _partial(value)
        for key, value in part.items()
        if key not in dropped or isinstance(value, dict)
    }
