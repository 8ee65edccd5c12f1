"""Writes out the references in a tool's schema once, as the request is read, and within its limits."""

from collections.abc import Callable
from typing import Any

import msgspec

from lmedge_proxy.api.bodies.allowance import allowance

# References can nest so that their expansion is exponential.
_MAX_EXPANDED_VALUES = 20_000
_MAX_DEPTH = 100
_MAX_REFERENCE_CHARS = 1_000


def written_out(schema: dict[str, Any], param: str) -> dict[str, Any]:
    """Every dialect passes a tool's parameters through this: nothing later follows a reference."""
    if b'"$ref"' not in msgspec.json.encode(schema):
        return schema
    allowed = allowance()

    def copying(definition: dict[str, Any]) -> None:
        text = msgspec.json.encode(definition)
        allowed.spend(param, len(text), text.count(b",") + text.count(b"{") + text.count(b"["))

    expanded = self_contained(schema, copying)
    allowed.check_depth(msgspec.json.encode(expanded), param)
    return expanded


def self_contained(schema: dict[str, Any], copying: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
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


def _follow(schema: dict[str, Any], reference: str) -> dict[str, Any] | None:
    if len(reference) > _MAX_REFERENCE_CHARS:
        return None
    root, *steps = reference.split("/")
    target: Any = schema if root == "#" else None
    for step in steps:
        target = target.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(target, dict) else None
    return target if isinstance(target, dict) else None
