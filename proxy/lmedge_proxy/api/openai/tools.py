"""`tools` and `tool_choice` of any chat API in; out come the tools that the model may call, and whether it must."""

from collections.abc import Mapping
from typing import Any, ClassVar

from lmedge_predictors.request import Tool
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, word
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import Chosen, chosen_tools, drop_tool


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


def read_tools(given: list[ToolFields], choice: object) -> Chosen:
    allowance().count("tools", len(given), "tools", "tools")
    tools = tuple(filter(None, (_tool(fields, f"tools[{index}]") for index, fields in enumerate(given))))
    return chosen_tools(tools, choice)


def _tool(fields: ToolFields, param: str) -> Tool | None:
    function, kind = fields.function or fields, word(fields.type)
    if fields.custom and not function.name:
        drop_tool(fields.custom.name, "only /v1/responses takes a custom tool")
    # Anthropic's own tools have a name but no schema, which only its models know.
    elif kind not in ("", "function", "custom") and not (fields.function or function.parameters):
        drop_tool(fields.name or fields.type)
    elif not function.name:
        drop_tool(param, "it has no name")
    else:
        place = f"{param}.function.parameters" if fields.function else f"{param}.input_schema"
        return Tool(function.name, function.description or "", written_out(function.parameters or {}, place))
    return None
