"""The tools of a response request. A node knows only plain functions, so the other kinds are made into those.

A custom tool, which takes free text, becomes a function of one string. A namespace prefixes its tools' names.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import convert, word
from lmedge_proxy.api.openai.content import kind_of
from lmedge_proxy.api.openai.tools import ToolFields
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import Chosen, chosen_tools, drop_tool, flat_name

CUSTOM_ARGUMENT = "input"
_RUNNABLE = ("", "function", "custom")


class _Grammar(Struct):
    syntax: str | None = None
    definition: str | None = None


class _Tool(ToolFields):
    format: _Grammar | None = None
    tools: list[Any] | None = None  # of a namespace


class Origin(NamedTuple):
    """A tool as the client knows it."""

    name: str
    namespace: str | None = None
    is_custom: bool = False


def read_tools(given: list[Any], choice: object) -> tuple[Chosen, dict[str, Origin]]:
    """The origins are keyed by the names that the model sees."""
    tools: list[Tool] = []
    origins: dict[str, Origin] = {}
    for fields, namespace, param in _flattened(given, None, "tools"):
        allowance().count("tools", len(tools) + 1, "tools", "tools")
        function = fields.function or fields
        origin = Origin(function.name, namespace, word(fields.type) == "custom")
        if not function.name:
            drop_tool(param, "it has no name")
        elif origins.setdefault(name := flat_name(function.name, namespace), origin) != origin:
            drop_tool(name, "another tool has the same name")
        else:
            parameters = _free_text(fields.format) if origin.is_custom else function.parameters or {}
            tools.append(Tool(name, function.description or "", written_out(parameters, f"{param}.parameters")))
    return chosen_tools(tuple(tools), choice), origins


def _flattened(given: list[Any], namespace: str | None, param: str) -> Iterator[tuple[_Tool, str | None, str]]:
    allowance().count(param, len(given), "tools", "tools")
    for index, raw in enumerate(given):
        where, kind = f"{param}[{index}]", kind_of(raw)
        if kind == "namespace":
            group = convert(raw, _Tool, where)
            yield from _flattened(group.tools or [], flat_name(group.name, namespace), f"{where}.tools")
        elif kind not in _RUNNABLE:
            drop_tool(kind)
        elif raw is not None:
            yield convert(raw, _Tool, where), namespace, where


def _free_text(grammar: _Grammar | None) -> dict[str, Any]:
    description = "The tool's whole input, as plain text."
    if grammar and grammar.definition:
        description += f" It must match this {grammar.syntax or 'formal'} grammar:\n{grammar.definition}"
    text = {"type": "string", "description": description}
    return {"type": "object", "properties": {CUSTOM_ARGUMENT: text}, "required": [CUSTOM_ARGUMENT]}
