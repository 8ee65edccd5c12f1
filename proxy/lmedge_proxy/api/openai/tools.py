"""`tools` and `tool_choice` in; out come the tools that the model may call, and whether it must."""

from collections.abc import Mapping
from typing import Any, ClassVar

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert, word
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import cannot_require, chosen_tools, drop_tool, is_mode

Choice = str | dict[str, Any] | None


class FunctionFields(Fields):
    SYNONYMS: ClassVar[Mapping[str, str]] = {"input_schema": "parameters"}

    name: Name = ""
    description: str | None = None
    parameters: dict[str, Any] | None = None


class ToolFields(FunctionFields):
    """A chat has a function's fields inside `function`. Other APIs have them beside `type`, and so do some clients."""

    type: Name = ""
    function: FunctionFields | None = None
    custom: FunctionFields | None = None


class _Allowed(Fields):
    tools: list[ToolFields] | None = None
    mode: str = "auto"


class _Choice(ToolFields):
    allowed_tools: _Allowed | None = None


def read_tools(given: list[ToolFields], choice: Choice) -> tuple[tuple[Tool, ...], bool]:
    allowance().count("tools", len(given), "tools", "tools")
    tools = tuple(filter(None, (_tool(fields, f"tools[{index}]") for index, fields in enumerate(given))))
    if not isinstance(choice, dict):
        is_name = choice and not is_mode(choice) and any(tool.name == choice for tool in tools)
        return chosen_tools(tools, "required", {choice}) if choice and is_name else chosen_tools(tools, choice)
    fields = convert(choice, _Choice, "tool_choice")
    if allowed := fields.allowed_tools:
        return chosen_tools(tools, allowed.mode, {(each.function or each).name for each in allowed.tools or ()})
    if name := (fields.function or fields.custom or fields).name:
        return chosen_tools(tools, "required", {name})
    if word(fields.type) in ("", "function") or is_mode(fields.type):
        return chosen_tools(tools, "required" if word(fields.type) == "function" else fields.type)
    raise cannot_require(fields.type)


def _tool(fields: ToolFields, param: str) -> Tool | None:
    function = fields.function or fields
    if fields.custom:
        drop_tool(fields.custom.name, "a chat can have only functions. /v1/responses takes custom tools")
    elif word(fields.type) not in ("", "function") and not (fields.function and function.name):
        drop_tool(fields.type)
    elif not function.name:
        drop_tool(param, "it has no name")
    else:
        parameters = written_out(function.parameters or {}, f"{param}.function.parameters")
        return Tool(function.name, function.description or "", parameters)
    return None
