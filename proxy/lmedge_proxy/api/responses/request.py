"""The body of POST /v1/responses in, a neutral request out. docs/compatibility.md lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.bodies.decoding import decode_body, read_preferences
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.openai.shared_fields import read_max_tokens, read_model
from lmedge_proxy.api.openai.thinking import ThinkingFields, read_thinking
from lmedge_proxy.api.responses.errors import STATELESS
from lmedge_proxy.api.responses.input_items import read_input
from lmedge_proxy.api.responses.reply import ResponseReply
from lmedge_proxy.api.responses.tools import read_tools
from lmedge_proxy.api.translation.ollama_options import given_options, read_format, read_keep_alive
from lmedge_proxy.errors import invalid, unsupported


class _Format(Struct, omit_defaults=True):
    type: Literal["text", "json_object", "json_schema"]
    name: str | None = None
    description: str | None = None
    schema: dict[str, Any] | None = None
    strict: bool | None = None


class _Text(Struct):
    format: _Format | None = None
    verbosity: str | None = None


class _CacheOptions(Struct):
    prewarm: bool | None = None


class _Body(ThinkingFields, kw_only=True):
    input: str | list[dict[str, Any]] | None = None
    instructions: str | None = None
    tools: list[dict[str, Any]] | None = None
    tool_choice: str | dict[str, Any] | None = None
    parallel_tool_calls: bool | None = None
    text: _Text | None = None
    format: str | dict[str, Any] | None = None
    max_output_tokens: Annotated[int, Meta(ge=1, le=2**31 - 1)] | None = None
    top_logprobs: Annotated[int, Meta(ge=0, le=20)] | None = None
    include: list[str] | None = None
    metadata: dict[str, Any] | None = None
    prompt_cache_key: str | None = None
    prompt_cache_options: _CacheOptions | None = None
    truncation: Literal["auto", "disabled"] | None = None
    background: bool | None = None
    previous_response_id: Any = None
    conversation: Any = None
    prompt: Any = None
    messages: Any = None
    response_format: Any = None


def read_response(raw: bytes, headers: Mapping[str, str], default_model: str | None = None) -> Call:
    body = decode_body(raw, _Body)
    _refuse_the_impossible(body)
    model, include, thinking = read_model(body, default_model), body.include or (), read_thinking(body)
    options = given_options(body.options, body)
    max_tokens = read_max_tokens(body, options.pop("num_predict", None))
    min_window = options.pop("num_ctx", None)
    toolset = read_tools(body.tools or [], body.tool_choice)
    request = ChatRequest(
        model=model,
        messages=read_input(body.instructions, body.input),
        tools=toolset.tools,
        must_call_tool=toolset.must_call,
        parallel_tool_calls=body.parallel_tool_calls is not False,
        format=_format(body.text.format if body.text else None) or read_format(body.format),
        think=thinking.think,
        must_think=thinking.is_required,
        max_tokens=body.max_output_tokens or max_tokens,
        min_window=min_window,
        top_logprobs=body.top_logprobs or (0 if "message.output_text.logprobs" in include else None),
        options=options,
        keep_alive=read_keep_alive(body.keep_alive),
        preferences=read_preferences(body.lmedge, headers, body.safety_identifier or body.user),
    )
    packs = "reasoning.encrypted_content" in include
    echo = _echo(body, request, thinking.effort)
    reply = partial(ResponseReply, echo=echo, origins=toolset.origins, packs_reasoning=packs)
    return Call((request,), bool(body.stream), reply)


def _refuse_the_impossible(body: _Body) -> None:
    for param in ("previous_response_id", "conversation"):
        if getattr(body, param):
            raise unsupported(param, f"{param} is not supported. {STATELESS}")
    if body.background:
        raise unsupported("background", "background is not supported: LMEdge stores no responses to fetch later.")
    if body.prompt:
        raise unsupported("prompt", "prompt is not supported: LMEdge stores no templates. Use instructions and input.")
    if body.prompt_cache_options and body.prompt_cache_options.prewarm:
        param = "prompt_cache_options.prewarm"
        raise unsupported(param, f"{param} is not supported: a node always answers. Set max_output_tokens to 1.")
    for param, own in (("messages", "input"), ("response_format", "text.format")):
        if getattr(body, param):
            raise unsupported(param, f"{param} belongs to /v1/chat/completions. Here it is {own}.")
    if (body.n or 1) > 1:
        raise unsupported("n", "n is not supported here: a response has one answer. Use /v1/chat/completions.")


def _format(wanted: _Format | None) -> Literal["json"] | dict[str, Any] | None:
    if wanted is None or wanted.type == "text":
        return None
    if wanted.type == "json_object":
        return "json"
    if wanted.schema is None:
        raise invalid("text.format.schema", "is required")
    return wanted.schema or "json"


def _echo(body: _Body, request: ChatRequest, effort: str | None) -> dict[str, Any]:
    """What a response repeats of its request."""
    text = body.text or _Text()
    return {
        "model": request.model,
        "instructions": body.instructions,
        "tools": body.tools or [],
        "tool_choice": body.tool_choice or "auto",
        "parallel_tool_calls": request.parallel_tool_calls,
        "text": {"format": text.format or _Format("text"), "verbosity": text.verbosity or "medium"},
        "reasoning": {
            "effort": "max" if effort == "ultra" else effort,
            "summary": body.reasoning and body.reasoning.summary,
        },
        "temperature": request.options.get("temperature"),
        "top_p": request.options.get("top_p"),
        "top_logprobs": request.top_logprobs or 0,
        "max_output_tokens": request.max_tokens,
        "metadata": body.metadata or {},
        "prompt_cache_key": body.prompt_cache_key,
        "truncation": body.truncation or "disabled",
        "user": body.user if isinstance(body.user, str) else None,
        "safety_identifier": body.safety_identifier if isinstance(body.safety_identifier, str) else None,
        "previous_response_id": None,
        "background": False,
        "store": False,
    }
