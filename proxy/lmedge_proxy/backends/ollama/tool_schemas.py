"""Tool schemas, in the forms that survive Ollama."""

from collections.abc import Callable, Sequence
from typing import Any

from lmedge_predictors.request import Tool

# References can nest so that their expansion is exponential.
_MAX_EXPANDED_VALUES = 20_000
_MAX_DEPTH = 100
_MAX_REFERENCE_CHARS = 1_000


def self_contained(
    schema: dict[str, Any], copying: Callable[[dict[str, Any]], None] = lambda _: None
) -> dict[str, Any]:
    """The schema with local references written out.

    Ollama drops `$ref` from a tool's properties, so a nested Pydantic model would reach the model as
    an empty schema. A reference inside its own definition becomes a plain object. `copying` sees
    each definition before it is copied, and may raise.
    """
    budget = _MAX_EXPANDED_VALUES

    def expand(value: Any, open_references: tuple[str, ...], depth: int) -> Any:
        nonlocal budget
        budget -= bool(open_references)
        if depth > _MAX_DEPTH:
            return value
        if isinstance(value, list):
            return [expand(item, open_references, depth + 1) for item in value]
        if not isinstance(value, dict):
            return value
        reference = value.get("$ref")
        if not isinstance(reference, str) or (target := _follow(schema, reference)) is None:
            return {key: expand(item, open_references, depth + 1) for key, item in value.items()}
        beside = {key: item for key, item in value.items() if key != "$ref"}
        if reference in open_references or budget < 0:
            return {"type": "object"} | beside
        copying(target)
        return expand(target | beside, (*open_references, reference), depth + 1)

    body = {key: value for key, value in schema.items() if key not in ("$defs", "definitions")}
    expanded: dict[str, Any] = expand(body, (), 0)
    return expanded


def forced_call_schema(tools: Sequence[Tool]) -> dict[str, Any]:
    """Ollama has no `tool_choice`. Under this `format`, all that a model can write is a call."""
    calls = [
        {
            "type": "object",
            "properties": {"name": {"const": tool.name}, "arguments": tool_parameters(tool)},
            "required": ["name", "arguments"],
        }
        for tool in tools
    ]
    return calls[0] if len(calls) == 1 else {"anyOf": calls}


def tool_parameters(tool: Tool) -> dict[str, Any]:
    return tool.parameters or {"type": "object", "properties": {}}


def in_known_keywords(schema: dict[str, Any]) -> dict[str, Any]:
    """Ollama keeps few of a property's keywords, so those that it drops are restated as ones that it keeps."""
    parts = schema.get("allOf")
    if isinstance(parts, list) and len(parts) == 1 and isinstance(parts[0], dict):
        return in_known_keywords(parts[0] | {key: value for key, value in schema.items() if key != "allOf"})
    known = dict(schema)
    # An early draft marks a property itself as required, and Ollama refuses the request for it.
    if isinstance(known.get("required"), bool):
        del known["required"]
    if "const" in known:
        known.setdefault("enum", [known.pop("const")])
    if "oneOf" in known and "anyOf" not in known:
        known["anyOf"] = known.pop("oneOf")
    if isinstance(known.get("anyOf"), list):
        known["anyOf"] = [_as_property(each) for each in known["anyOf"]]
    if isinstance(known.get("properties"), dict):
        known["properties"] = {name: _as_property(each) for name, each in known["properties"].items()}
    return known


def _as_property(schema: Any) -> Any:
    """`true` is a schema that allows anything, and Ollama reads only objects."""
    return in_known_keywords(schema) if isinstance(schema, dict) else {} if schema is True else schema


def _follow(schema: dict[str, Any], reference: str) -> dict[str, Any] | None:
    if len(reference) > _MAX_REFERENCE_CHARS:
        return None
    root, *steps = reference.split("/")
    target: Any = schema if root == "#" else None
    for step in steps:
        target = target.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(target, dict) else None
    return target if isinstance(target, dict) else None
