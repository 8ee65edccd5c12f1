"""Makes up a value that satisfies an ordinary JSON Schema. Patterns and conditionals are ignored."""

import math
from contextlib import suppress
from typing import Any

Schema = dict[str, Any]

_WORD = "simulated"
_FORMATTED = {
    "date": "2026-01-01",
    "time": "12:00:00Z",
    "date-time": "2026-01-01T12:00:00Z",
    "uuid": "00000000-0000-4000-8000-000000000000",
    "email": "simulated@example.com",
    "uri": "https://example.com/simulated",
}


class UnsatisfiableError(ValueError):
    """This branch of the schema has no finite value."""


def make_instance(schema: Schema) -> Any:
    return _instance(schema, schema, frozenset())


def _instance(schema: Schema | bool, root: Schema, followed: frozenset[str]) -> Any:
    if isinstance(schema, bool):
        if not schema:
            raise UnsatisfiableError("the schema allows nothing")
        return _WORD
    if reference := schema.get("$ref"):
        if reference in followed:
            raise UnsatisfiableError(f"{reference} contains itself")
        return _instance(_resolve(reference, root), root, followed | {reference})
    if "const" in schema:
        return schema["const"]
    if "enum" in schema:
        return schema["enum"][0]
    if "allOf" in schema:
        return _instance(_merge(root, _without(schema, "allOf"), *schema["allOf"]), root, followed)
    for keyword in ("anyOf", "oneOf"):
        if keyword in schema:
            for branch in schema[keyword]:
                with suppress(UnsatisfiableError):
                    merged = _merge(root, _without(schema, keyword), branch) if "type" in schema else branch
                    return _instance(merged, root, followed)
            raise UnsatisfiableError(f"no branch of {keyword} has a value")
    return _by_type(schema, root, followed)


def _by_type(schema: Schema, root: Schema, followed: frozenset[str]) -> Any:
    kind = schema.get("type") or ("array" if "items" in schema else "object")
    match kind[0] if isinstance(kind, list) else kind:
        case "object":
            return _object(schema, root, followed)
        case "array":
            return _array(schema, root, followed)
        case "string":
            text: str = _FORMATTED.get(schema.get("format", ""), _WORD)
            return text.ljust(schema.get("minLength", 0), ".")[: schema.get("maxLength")]
        case "integer" | "number":
            return _number(schema)
        case "boolean":
            return True
        case "null":
            return None
    raise UnsatisfiableError(f"unknown type {kind!r}")


def _object(schema: Schema, root: Schema, followed: frozenset[str]) -> dict[str, Any]:
    properties, required = schema.get("properties", {}), schema.get("required", [])
    value = {}
    for name in dict.fromkeys([*properties, *required]):
        try:
            value[name] = _instance(properties.get(name, True), root, followed)
        except UnsatisfiableError:
            if name in required:
                raise
    return value


def _array(schema: Schema, root: Schema, followed: frozenset[str]) -> list[Any]:
    value = [_instance(item, root, followed) for item in schema.get("prefixItems", ())]
    fewest = schema.get("minItems", 0)
    if missing := max(0, max(fewest, 1) - len(value)):
        try:
            value += [_instance(schema.get("items", True), root, followed)] * missing
        except UnsatisfiableError:
            if fewest:
                raise
    return value[: schema.get("maxItems")]


def _number(schema: Schema) -> float:
    above, below = schema.get("exclusiveMinimum", -math.inf), schema.get("exclusiveMaximum", math.inf)
    low, high = max(above, schema.get("minimum", -math.inf)), min(below, schema.get("maximum", math.inf))
    step: float = schema.get("multipleOf", 1)
    nearest: float = round(min(max(1, low), high) / step) * step
    for value in (nearest, nearest + step, nearest - step):
        if low <= value <= high and above < value < below:
            return value
    return float(low + high) / 2


def _resolve(reference: str, root: Schema) -> Schema:
    target = root
    for name in reference.split("/")[1:]:
        target = target[name]
    return target


def _without(schema: Schema, keyword: str) -> Schema:
    return {name: value for name, value in schema.items() if name != keyword}


def _merge(root: Schema, *parts: Schema) -> Schema:
    merged: Schema = {}
    for part in parts:
        if "$ref" in part:
            part = _resolve(part["$ref"], root)
        merged |= {
            **part,
            "properties": merged.get("properties", {}) | part.get("properties", {}),
            "required": merged.get("required", []) + part.get("required", []),
        }
    return merged
