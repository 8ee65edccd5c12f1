"""The body of POST /v1/messages in, a neutral request out. docs/compatibility.md lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from lmedge_predictors.request import ChatRequest, Think, Tool
from lmedge_proxy.api.anthropic.content import Content, MessageFields, read_messages
from lmedge_proxy.api.anthropic.reply import MessageReply
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields, decode_body, read_preferences
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.translation.ollama_options import KeepAlive, OllamaOptions, given_options, read_keep_alive
from lmedge_proxy.api.translation.references import written_out
from lmedge_proxy.api.translation.tool_choice import chosen_tools
from lmedge_proxy.errors import invalid, shown, unsupported

_MODES = {"auto": "auto", "none": "none", "any": "required", "tool": "required"}
_SERVER_SIDE = {
    "mcp_servers": "LMEdge calls no tools itself",
    "container": "LMEdge runs no code",
    "thread": "LMEdge stores no conversations",
}


class _Tool(Struct):
    type: str | None = None
    name: Name = ""
    description: str | None = None
    input_schema: dict[str, Any] | None = None


class _ToolChoice(Struct):
    type: Literal["auto", "any", "tool", "none"]
    name: Name | None = None
    disable_parallel_tool_use: bool | None = None


class _Thinking(Struct):
    type: Literal["enabled", "adaptive", "between_tools", "disabled"]
    display: str | None = None


class _Format(Struct):
    type: Literal["json_schema"]
    schema: dict[str, Any]


class _OutputConfig(Struct):
    format: _Format | None = None
    effort: Literal["low", "medium", "high", "xhigh", "max"] | None = None


class _Metadata(Struct):
    user_id: str | None = None


class _Resumption(Struct):
    token: str | None = None


class _Prompt(OllamaOptions, kw_only=True):
    model: Annotated[Name, Meta(min_length=1)]
    messages: list[MessageFields]
    system: Content | None = None
    tools: list[_Tool] | None = None
    tool_choice: _ToolChoice | None = None
    thinking: _Thinking | None = None
    output_config: _OutputConfig | None = None
    output_format: _Format | None = None  # the beta's name for output_config.format
    stop_sequences: Annotated[list[Name], Meta(max_length=256)] | None = None
    metadata: _Metadata | None = None
    lmedge: PreferenceFields | None = None
    options: OllamaOptions | None = None
    keep_alive: KeepAlive | None = None
    mcp_servers: Any = None
    container: Any = None
    thread: Any = None


class _Body(_Prompt, kw_only=True):
    max_tokens: Annotated[int, Meta(ge=1, le=2**31 - 1)]
    stream: bool | None = None
    compaction: Any = None
    resumption: _Resumption | None = None


def read_message(raw: bytes, headers: Mapping[str, str]) -> Call:
    body = decode_body(raw, _Body)
    if body.compaction:
        raise unsupported("compaction", "compaction is not supported: ask for a summary in a message.")
    if body.resumption and body.resumption.token:
        raise unsupported("resumption.token", "resumption.token is not supported: LMEdge stores no turns.")
    reply = partial(MessageReply, shows_thinking=not body.thinking or body.thinking.display != "omitted")
    return Call((_request(body, headers, body.max_tokens),), bool(body.stream), reply)


def read_count(raw: bytes, headers: Mapping[str, str]) -> ChatRequest:
    return _request(decode_body(raw, _Prompt), headers, None)


def _request(body: _Prompt, headers: Mapping[str, str], max_tokens: int | None) -> ChatRequest:
    for param, reason in _SERVER_SIDE.items():
        if getattr(body, param):
            raise unsupported(param, f"{param} is not supported: {reason}.")
    options = given_options(body.options, body, OllamaOptions(stop=body.stop_sequences))
    options.pop("num_predict", None)
    min_window = options.pop("num_ctx", None)
    choice, output = body.tool_choice or _ToolChoice("auto"), body.output_config or _OutputConfig()
    tools, must_call_tool = _tools(body.tools or [], choice)
    wanted = output.format or body.output_format
    return ChatRequest(
        model=body.model,
        messages=read_messages(body.system, body.messages),
        tools=tools,
        must_call_tool=must_call_tool,
        parallel_tool_calls=not choice.disable_parallel_tool_use,
        format=(wanted.schema or "json") if wanted else None,
        think=_think(body.thinking, output),
        must_think=body.thinking is not None and body.thinking.type == "enabled",
        max_tokens=max_tokens,
        min_window=min_window,
        options=options,
        keep_alive=read_keep_alive(body.keep_alive),
        preferences=read_preferences(body.lmedge, headers, body.metadata and body.metadata.user_id),
    )


def _think(thinking: _Thinking | None, output: _OutputConfig) -> Think:
    if thinking is None or thinking.type in ("disabled", "between_tools"):
        return False
    return "max" if output.effort == "xhigh" else output.effort or True


def _tools(given: list[_Tool], choice: _ToolChoice) -> tuple[tuple[Tool, ...], bool]:
    allowance().count("tools", len(given), "tools", "tools")
    tools = tuple(_tool(fields, f"tools[{index}]") for index, fields in enumerate(given))
    if choice.type != "tool":
        return chosen_tools(tools, _MODES[choice.type])
    if not choice.name:
        raise invalid("tool_choice.name", "is required")
    return chosen_tools(tools, _MODES[choice.type], {choice.name})


def _tool(fields: _Tool, param: str) -> Tool:
    if fields.type and fields.type != "custom":
        message = (
            f"{param} has the type {shown(fields.type)}. Only your own tools, with an input_schema, are supported."
        )
        raise unsupported(f"{param}.type", message)
    if not fields.name:
        raise invalid(f"{param}.name", "is required")
    if fields.input_schema is None:
        raise invalid(f"{param}.input_schema", "is required")
    return Tool(fields.name, fields.description or "", written_out(fields.input_schema, f"{param}.input_schema"))
