"""The body of POST /v1/chat/completions in, a neutral request out. docs/compatibility.md lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.bodies.decoding import decode_body, read_preferences
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.openai.chat_reply import ChatReply
from lmedge_proxy.api.openai.choices import repeated
from lmedge_proxy.api.openai.messages import MessageFields, read_messages
from lmedge_proxy.api.openai.shared_fields import read_max_tokens, read_model
from lmedge_proxy.api.openai.thinking import ThinkingFields, read_thinking
from lmedge_proxy.api.openai.tools import ToolFields, read_tools
from lmedge_proxy.api.translation.ollama_options import given_options, read_format, read_keep_alive
from lmedge_proxy.errors import invalid, unsupported


class _JsonSchema(Struct):
    schema: dict[str, Any] | None = None


class _ResponseFormat(Struct):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: _JsonSchema | None = None


class _Body(ThinkingFields, kw_only=True):
    messages: list[MessageFields]
    tools: list[ToolFields] | None = None
    tool_choice: str | dict[str, Any] | None = None
    parallel_tool_calls: bool | None = None
    response_format: _ResponseFormat | None = None
    logprobs: bool | None = None
    top_logprobs: Annotated[int, Meta(ge=0, le=20)] | None = None
    format: str | dict[str, Any] | None = None
    modalities: list[str] | None = None
    functions: Any = None
    audio: Any = None
    web_search_options: Any = None


def read_chat(raw: bytes, headers: Mapping[str, str], default_model: str | None = None) -> Call:
    body = decode_body(raw, _Body)
    model = read_model(body, default_model)
    _refuse_the_impossible(body)
    options = given_options(body.options, body)
    tools, must_call_tool = read_tools(body.tools or [], body.tool_choice)
    max_tokens = read_max_tokens(body, options.pop("num_predict", None))
    min_window = options.pop("num_ctx", None)
    thinking = read_thinking(body)
    request = ChatRequest(
        model=model,
        messages=read_messages(body.messages),
        tools=tools,
        must_call_tool=must_call_tool,
        parallel_tool_calls=body.parallel_tool_calls is not False,
        format=_format(body),
        think=thinking.think,
        must_think=thinking.is_required,
        max_tokens=max_tokens,
        min_window=min_window,
        top_logprobs=(body.top_logprobs or 0) if body.logprobs else None,
        options=options,
        keep_alive=read_keep_alive(body.keep_alive),
        preferences=read_preferences(body.lmedge, headers, body.safety_identifier or body.user),
    )
    n = body.n or 1
    return Call(repeated(request, n), bool(body.stream), partial(ChatReply, n=n, include_usage=body.wants_usage))


def _refuse_the_impossible(body: _Body) -> None:
    if body.functions:
        raise unsupported("functions", "functions is not supported: send the same functions as tools.")
    if body.audio or set(body.modalities or ()) - {"text"}:
        param = "audio" if body.audio else "modalities"
        raise unsupported(param, f"{param} asks for output other than text, which is not supported.")
    if body.web_search_options is not None:
        raise unsupported("web_search_options", "web_search_options is not supported: nodes cannot search.")
    if body.top_logprobs and not body.logprobs:
        raise invalid("top_logprobs", "needs logprobs to be true")


def _format(body: _Body) -> Any:
    wanted = body.response_format
    if wanted is None or wanted.type == "text":
        return read_format(body.format)
    if wanted.type == "json_object":
        return "json"
    if wanted.json_schema is None or wanted.json_schema.schema is None:
        raise invalid("response_format.json_schema.schema", "is required")
    return wanted.json_schema.schema or "json"
