"""The fields that ask for an answer in JSON, in; "json" or a schema out."""

from typing import Any, ClassVar, Literal

from msgspec import Struct

from lmedge_proxy.api.bodies.decoding import Name, decode_object, word
from lmedge_proxy.api.bodies.notes import identifier, note
from lmedge_proxy.api.bodies.spellings import Fields

Format = Literal["json"] | dict[str, Any] | None


class _JsonSchema(Struct):
    schema: dict[str, Any] | None = None


class FormatFields(Fields, omit_defaults=True):
    """Chat completions put the schema inside `json_schema`. Responses, Anthropic and llama.cpp put it beside `type`."""

    HARMLESS: ClassVar[frozenset[str] | None] = frozenset()

    type: Name = ""
    name: Any = None
    description: Any = None
    schema: dict[str, Any] | None = None
    json_schema: _JsonSchema | None = None
    strict: Any = None


def read_format_object(wanted: FormatFields | None, param: str) -> Format:
    if wanted is None:
        return None
    schema = wanted.json_schema.schema if wanted.json_schema else wanted.schema
    match kind := word(wanted.type):
        case "text":
            return None
        case "":
            return schema or None
        case "json_schema" | "json_object" | "json":
            if schema is None and kind == "json_schema":
                note(f"{param} has no schema, so the answer is JSON of any shape.")
            return schema or "json"
    note(f"{param} was ignored, because its type {identifier(wanted.type)} is not supported.")
    return None


def strictest(*formats: Format) -> Format:
    """The first schema, or else "json" if any asks for that."""
    return next((each for each in formats if isinstance(each, dict)), "json" if "json" in formats else None)


def read_format(value: str | dict[str, Any] | None) -> Format:
    """Ollama's own `format`, whose schema Open WebUI may send as text."""
    if not isinstance(value, str):
        return value or None
    if word(value) in ("", "json"):
        return "json" if word(value) else None
    return decode_object(value, "format", 'must be "json" or a JSON schema')
