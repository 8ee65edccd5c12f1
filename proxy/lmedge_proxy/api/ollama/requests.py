"""The bodies of /api/chat, /api/generate and /api/show in. With nothing to answer, a body loads or unloads a model.

`truncate` and `shift` are not read: routing.overflow decides the first, and a change of the second reloads the model.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Completion, Message, Think
from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields, decode_body, read_preferences
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.ollama.messages import MessageFields, read_images, read_messages
from lmedge_proxy.api.ollama.replies import ChatReply, GenerateReply, LinesReply, OpenWebUIReply
from lmedge_proxy.api.openai.tools import ToolFields, read_tools
from lmedge_proxy.api.translation.ollama_options import (
    KeepAlive,
    OllamaOptions,
    given_options,
    read_format,
    read_keep_alive,
)
from lmedge_proxy.errors import invalid
from lmedge_proxy.ollama.chat_body import expires_at_once

_LEVELS: dict[str, Think] = {"low": "low", "medium": "medium", "high": "high", "max": "max"}


class Unload(NamedTuple):
    request: ChatRequest
    reply: type[LinesReply]


class _Shared(Struct, kw_only=True):
    model: Name | None = None
    stream: bool | None = None
    format: str | dict[str, Any] | None = None
    think: bool | Name | None = None
    logprobs: bool | None = None
    top_logprobs: Annotated[int, Meta(ge=0, le=20)] | None = None
    options: OllamaOptions | None = None
    keep_alive: KeepAlive | None = None
    lmedge: PreferenceFields | None = None


class _Chat(_Shared, kw_only=True):
    messages: list[MessageFields] | None = None
    tools: list[ToolFields] | None = None


class _Generate(_Shared, kw_only=True):
    prompt: str | None = None
    suffix: str | None = None
    system: str | None = None
    template: str | None = None
    raw: bool | None = None
    images: list[str] | None = None
    context: tuple[Annotated[int, Meta(ge=0, lt=2**31)], ...] | None = None


class _Show(Struct):
    model: Name | None = None
    name: Name | None = None
    verbose: bool | None = None


def read_chat(raw: bytes, headers: Mapping[str, str]) -> Call | Unload:
    body = decode_body(raw, _Chat)
    request = _request(body, headers)
    if not body.messages:
        return _load_or_unload(request, ChatReply)
    tools, _ = read_tools(body.tools or [], None)
    request = replace(request, messages=read_messages(body.messages), tools=tools)
    reply = OpenWebUIReply if "x-openwebui-chat-id" in headers else ChatReply
    return Call((request,), body.stream is not False, reply)


def read_generate(raw: bytes, headers: Mapping[str, str]) -> Call | Unload:
    body = decode_body(raw, _Generate)
    request = _request(body, headers)
    if not (body.prompt or body.suffix):
        return _load_or_unload(request, GenerateReply)
    if body.raw and (body.system or body.template or body.suffix or body.context):
        raise invalid("raw", "leaves out the template, so it cannot go with system, template, suffix or context")
    instructions = [Message("system", body.system)] if body.system else []
    # An editor's prompt is empty at the start of a file, which a node would take for a request to load.
    prompt = Message("user", body.prompt or " ", images=read_images(body.images, "images"))
    completion = Completion(body.suffix or "", bool(body.raw), body.template or "", body.context or ())
    request = replace(request, messages=(*instructions, prompt), completion=completion)
    return Call((request,), body.stream is not False, GenerateReply)


def read_show(raw: bytes) -> tuple[str, bool]:
    """The model's name, and whether its long lists are wanted."""
    body = decode_body(raw, _Show)
    return _model(body.model or body.name), bool(body.verbose)


def _request(body: _Shared, headers: Mapping[str, str]) -> ChatRequest:
    options = given_options(body.options)
    # One that means "no limit" stays among the options, to override a Modelfile's.
    max_tokens = options.pop("num_predict") if options.get("num_predict", 0) > 0 else None
    return ChatRequest(
        model=_model(body.model),
        messages=(),
        format=read_format(body.format),
        think=_think(body.think),
        max_tokens=max_tokens,
        min_window=options.pop("num_ctx", None),
        top_logprobs=(body.top_logprobs or 0) if body.logprobs else None,
        options=options,
        keep_alive=read_keep_alive(body.keep_alive),
        preferences=read_preferences(body.lmedge, headers, None),
    )


def _load_or_unload(request: ChatRequest, reply: type[LinesReply]) -> Call | Unload:
    """Ollama answers both with one object, even if a stream was asked for."""
    request = replace(request, messages=(Message("user"),), load_only=True, format=None, top_logprobs=None)
    return Unload(request, reply) if expires_at_once(request) else Call((request,), False, reply.for_load)


def _model(name: str | None) -> str:
    if not name:
        raise invalid("model", 'is required: "auto" lets LMEdge choose')
    return name


def _think(given: bool | str | None) -> Think | None:
    if not isinstance(given, str):
        return given
    if given and given.lower() not in _LEVELS:
        raise invalid("think", f"must be true, false or one of {', '.join(_LEVELS)}")
    return _LEVELS.get(given.lower())
