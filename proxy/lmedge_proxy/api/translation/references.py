"""Writes out the references in a tool's schema once, as the request is read, and within its limits."""

from typing import Any

import msgspec

from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.backends.ollama.tool_schemas import self_contained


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
