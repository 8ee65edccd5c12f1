"""The `format` that a node is sent: the client's schema or a forced call's, less what would fail as a grammar."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from lmedge_predictors.request import ChatRequest, Tool
from lmedge_proxy.backends.grammars.patterns import MOST_REPEATS, in_known_syntax

_BY_NAME = frozenset({"properties", "$defs", "definitions"})
_LITERAL = frozenset({"const", "enum", "default", "examples"})
# The keywords that count, each with the keyword of its lower bound.
_COUNTS = {"maxLength": "minLength", "maxItems": "minItems", "minLength": "", "minItems": ""}
# This limits all of a schema's patterns together, since other requests wait while they are read.
_MAX_PATTERN_CHARS = 20_000


class Format(NamedTuple):
    sent: Any
    unenforced: frozenset[str]  # the keywords that were left out somewhere


def answer_format(request: ChatRequest) -> Format:
    if not (request.format or request.must_call_tool):
        return Format(request.format, frozenset())
    unenforced: set[str] = set()
    budget = _MAX_PATTERN_CHARS

    def restate(schema: Any) -> Any:
        nonlocal budget
        if isinstance(schema, list):
            return [restate(item) for item in schema]
        if not isinstance(schema, dict):
            return schema
        kept = dict(schema)
        for key, value in schema.items():
            if key in _BY_NAME and isinstance(value, dict):
                kept[key] = {name: restate(item) for name, item in value.items()}
            elif key == "pattern" and isinstance(value, str):
                budget -= len(value) + 1
                kept[key] = in_known_syntax(value) if budget >= 0 else None
                if kept[key] is None:
                    del kept[key]
            elif key in _COUNTS and _cannot_count(value, schema.get(_COUNTS[key])):
                del kept[key]
            elif key not in _LITERAL and isinstance(value, dict | list):
                kept[key] = restate(value)
        if len(kept) < len(schema):
            unenforced.update(schema.keys() - kept.keys())
            # Without a type, only the pattern said that it is a string.
            if "pattern" in schema:
                kept.setdefault("type", "string")
        return kept

    sent = restate(forced_call_schema(request.tools) if request.must_call_tool else request.format)
    return Format(sent, frozenset(unenforced))


def schema_notes(request: ChatRequest, server: str) -> Iterator[str]:
    if keywords := answer_format(request).unenforced:
        yield f"Part of the schema is not enforced, because {server} cannot take its {', '.join(sorted(keywords))}."


def forced_call_schema(tools: Sequence[Tool]) -> dict[str, Any]:
    """Under this schema, all that a model can write is a call."""
    calls = [
        {
            "type": "object",
            "properties": {"name": {"const": tool.name}, "arguments": tool.schema},
            "required": ["name", "arguments"],
        }
        for tool in tools
    ]
    return calls[0] if len(calls) == 1 else {"anyOf": calls}


def _cannot_count(count: object, least: object) -> bool:
    least = max(least, 0) if isinstance(least, int | float) else 0
    return isinstance(count, int | float) and not least <= count <= MOST_REPEATS
