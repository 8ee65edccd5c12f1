"""Tool schemas, in the forms that survive Ollama."""

from typing import Any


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
