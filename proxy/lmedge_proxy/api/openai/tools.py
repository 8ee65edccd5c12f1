"""`tools` and `tool_choice` in; out come the tools that the model may call, and whether it must."""

from typing import Any

from msgspec import Struct

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import chosen_tools
from lmedge_proxy.errors import invalid, shown, unsupported


class _Function(Struct):
    name: Name
    description: str | None = None
    parameters: dict[str, Any] | None = None


class ToolFields(Struct):
    type: str | None = None
    function: _Function | None = None


class _Allowed(Struct):
    tools: list[ToolFields]
    mode: str = "auto"


def read_tools(given: list[ToolFields], choice: str | dict[str, Any] | None) -> tuple[tuple[Tool, ...], bool]:
    allowance().count("tools", len(given), "tools", "tools")
    tools = tuple(_tool(fields, f"tools[{index}]") for index, fields in enumerate(given))
    if not isinstance(choice, dict):
        return chosen_tools(tools, choice)
    if choice.get("type") == "allowed_tools":
        allowed = convert(choice.get("allowed_tools"), _Allowed, "tool_choice.allowed_tools")
    else:
        allowed = _Allowed([convert(choice, ToolFields, "tool_choice")], "required")
    return chosen_tools(tools, allowed.mode, {_function(fields, "tool_choice").name for fields in allowed.tools})


def _tool(fields: ToolFields, param: str) -> Tool:
    function = _function(fields, param)
    parameters = written_out(function.parameters or {}, f"{param}.function.parameters")
    return Tool(function.name, function.description or "", parameters)


def _function(fields: ToolFields, param: str) -> _Function:
    if fields.type and fields.type != "function":
        raise unsupported(f"{param}.type", f"{param} has the type {shown(fields.type)}. Only functions are supported.")
    if fields.function is None or not fields.function.name:
        raise invalid(f"{param}.function.name", "is required")
    return fields.function
