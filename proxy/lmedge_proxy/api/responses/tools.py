"""The tools of a response request. A node knows only plain functions, so the other kinds are made into those.

A custom tool, which takes free text, becomes a function of one string. A namespace prefixes its tools' names.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec import Struct

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import chosen_tools
from lmedge_proxy.errors import RequestError, invalid, shown, unsupported

CUSTOM_ARGUMENT = "input"


class _Grammar(Struct):
    syntax: str | None = None
    definition: str | None = None


class _Kind(Struct):
    type: str = "function"


class _Tool(_Kind, kw_only=True):
    name: Name
    description: str | None = None
    parameters: dict[str, Any] | None = None
    format: _Grammar | None = None
    tools: list[dict[str, Any]] = []
    namespace: Name | None = None  # in a tool choice


class _Allowed(Struct):
    tools: list[dict[str, Any]]
    mode: str = "auto"


class Origin(NamedTuple):
    """A tool as the client knows it."""

    name: str
    namespace: str | None = None
    is_custom: bool = False


class Toolset(NamedTuple):
    tools: tuple[Tool, ...]
    must_call: bool
    origins: dict[str, Origin]  # by the names that the model sees


def flat_name(name: str, namespace: str | None) -> str:
    return f"{namespace.removesuffix('__')}__{name}" if namespace and namespace != name else name


def read_tools(given: list[dict[str, Any]], choice: str | dict[str, Any] | None) -> Toolset:
    tools: list[Tool] = []
    origins: dict[str, Origin] = {}
    for fields, namespace, param in _flattened(given, None, "tools"):
        allowance().count("tools", len(tools) + 1, "tools", "tools")
        origin, name = Origin(fields.name, namespace, fields.type == "custom"), flat_name(fields.name, namespace)
        if origins.setdefault(name, origin) != origin:
            raise invalid(f"{param}.name", f"comes to {shown(name)}, which is also another tool's name")
        parameters = _free_text(fields.format) if origin.is_custom else fields.parameters or {}
        tools.append(Tool(name, fields.description or "", written_out(parameters, f"{param}.parameters")))
    return Toolset(*chosen_tools(tuple(tools), *_choice(choice)), origins)


def _flattened(
    given: list[dict[str, Any]], namespace: str | None, param: str
) -> Iterator[tuple[_Tool, str | None, str]]:
    allowance().count(param, len(given), "tools", "tools")
    for index, raw in enumerate(given):
        where = f"{param}[{index}]"
        fields = _tool(raw, where, may_group=namespace is None)
        if fields.type == "namespace":
            yield from _flattened(fields.tools, fields.name, f"{where}.tools")
        else:
            yield fields, namespace, where


def _tool(raw: dict[str, Any], param: str, may_group: bool = False) -> _Tool:
    kind = convert(raw, _Kind, param).type
    if kind not in ("function", "custom") and not (may_group and kind == "namespace"):
        raise _built_in(kind, param)
    if not raw.get("name"):
        hint = " beside type, and not in function as for a chat" if "function" in raw else ""
        raise invalid(f"{param}.name", f"is required{hint}")
    return convert(raw, _Tool, param)


def _built_in(kind: str, param: str) -> RequestError:
    message = (
        f"{param} has the type {shown(kind)}. LMEdge has no hosted or built-in tools: "
        "only function and custom tools are supported, alone or in a namespace."
    )
    return unsupported(f"{param}.type", message)


def _free_text(grammar: _Grammar | None) -> dict[str, Any]:
    description = "The tool's whole input, as plain text."
    if grammar and grammar.definition:
        description += f" It must match this {grammar.syntax or 'formal'} grammar:\n{grammar.definition}"
    text = {"type": "string", "description": description}
    return {"type": "object", "properties": {CUSTOM_ARGUMENT: text}, "required": [CUSTOM_ARGUMENT]}


def _choice(choice: str | dict[str, Any] | None) -> tuple[str | None, set[str] | None]:
    if not isinstance(choice, dict):
        return choice, None
    is_list = choice.get("type") == "allowed_tools"
    allowed = convert(choice, _Allowed, "tool_choice") if is_list else _Allowed([choice], "required")
    allowance().count("tool_choice", len(allowed.tools), "tools", "tools")
    named = (_tool(raw, "tool_choice") for raw in allowed.tools)
    return allowed.mode, {flat_name(fields.name, fields.namespace) for fields in named}
