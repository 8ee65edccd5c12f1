"""The body of POST /v1/responses in, a neutral request out. docs/reference/compatibility.md lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from msgspec import Struct
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Message
from lmedge_proxy.api.bodies.decoding import Name, convert, decode_body, word
from lmedge_proxy.api.bodies.notes import note, notes, taking_notes
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.openai.content import kind_of
from lmedge_proxy.api.openai.shared_fields import STRICT, SharedFields, TopLogprobs
from lmedge_proxy.api.openai.tools import FunctionFields, ToolFields
from lmedge_proxy.api.responses.input_items import read_input
from lmedge_proxy.api.responses.recent import Earlier, OwnResponses
from lmedge_proxy.api.responses.reply import ResponseReply
from lmedge_proxy.api.responses.tools import read_tools
from lmedge_proxy.api.translation.common_fields import common_request
from lmedge_proxy.api.translation.formats import Format, FormatFields, read_format_object, strictest
from lmedge_proxy.api.translation.thinking import EFFORTS, Reasoning
from lmedge_proxy.api.translation.transcript import transcript
from lmedge_proxy.errors import invalid, unsupported


class _Text(Struct):
    format: FormatFields | None = None
    verbosity: Any = None


class _CacheOptions(Struct):
    prewarm: bool | None = None


class _Body(SharedFields, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = STRICT | {
        *("input", "instructions", "tools", "text", "reasoning", "max_output_tokens", "include", "truncation"),
        "background",
    }

    input: str | list[Any] | None = None
    instructions: str | None = None
    tools: list[Any] | None = None
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    text: _Text | None = None
    top_logprobs: TopLogprobs | None = None
    include: list[str | None] | None = None
    metadata: dict[str, Any] | None = None
    prompt_cache_key: str | None = None
    prompt_cache_options: _CacheOptions | None = None
    truncation: Name | None = None
    background: bool | None = None
    store: Any = True
    previous_response_id: Any = None
    conversation: Any = None
    prompt: Any = None
    messages: Any = None


@taking_notes
def read_response(raw: bytes, headers: Mapping[str, str], own: OwnResponses, default_model: str | None = None) -> Call:
    body = decode_body(raw, _Body)
    _refuse_the_impossible(body)
    _note_the_ignored(body)
    request, thinking = common_request(body, headers, body.safety_identifier or body.user, default_model)
    (chosen, origins), include = read_tools(body.tools or [], body.tool_choice), body.include or ()
    earlier = own.response(str(body.previous_response_id)) if body.previous_response_id else Earlier()
    conversation = read_input([] if body.input is None else body.input, earlier, own)
    instructions = [Message("system", body.instructions)] if body.instructions else []
    request = replace(
        chosen.applied_to(request, body.parallel_tool_calls),
        messages=transcript([*instructions, *conversation], "input"),
        format=strictest(read_format_object(body.text.format if body.text else None, "text.format"), request.format),
        top_logprobs=body.top_logprobs or (0 if "message.output_text.logprobs" in include else None),
        may_drop_turns=word(body.truncation) == "auto",
        notes=notes(),
    )
    # In doubt, nothing is kept.
    is_kept = (body.store is True or word(body.store) == "true") and own.settings.max_mb > 0
    reply = partial(
        ResponseReply,
        echo=_echo(body, request, thinking.word) | {"store": is_kept},
        origins=origins,
        packs_reasoning="reasoning.encrypted_content" in include,
        keep=(lambda name, output: own.keep(name, Earlier(conversation, output))) if is_kept else None,
    )
    return Call((request,), bool(body.stream), reply)


def _refuse_the_impossible(body: _Body) -> None:
    if body.conversation:
        message = "conversation is not supported: LMEdge stores none. Use previous_response_id, or send it in input."
        raise unsupported("conversation", message)
    if body.prompt:
        raise unsupported("prompt", "prompt is not supported: LMEdge stores no templates. Use instructions and input.")
    if body.messages and body.input is None:
        raise unsupported("messages", "messages belongs to /v1/chat/completions. Here it is input.")
    if body.input is None and not (body.instructions or body.previous_response_id):
        raise invalid("input", "is required")


def _note_the_ignored(body: _Body) -> None:
    ignored = {
        "background": body.background and "the reply is the finished response",
        "n": body.choices > 1 and "a response has one answer",
        "messages": body.messages and "the conversation is in input",
        "prompt_cache_options.prewarm": body.prompt_cache_options
        and body.prompt_cache_options.prewarm
        and "a node always answers",
        "text.verbosity": body.text and body.text.verbosity not in (None, "medium") and "Ollama has no such option",
    }
    for param, reason in ignored.items():
        if reason:
            note(f"{param} was ignored, because {reason}.")


def _echo(body: _Body, request: ChatRequest, effort: str) -> dict[str, Any]:
    """What a response repeats of its request, in the forms that the SDKs' types allow."""
    text, summary = body.text or _Text(), body.reasoning.summary if isinstance(body.reasoning, Reasoning) else None
    return {
        "model": request.model,
        "instructions": body.instructions,
        "tools": [_echoed_tool(tool) for tool in body.tools or () if tool is not None],
        "tool_choice": _echoed_choice(body.tool_choice, request),
        "parallel_tool_calls": request.parallel_tool_calls,
        "text": {
            "format": _echoed_format(text.format, request.format),
            "verbosity": text.verbosity if text.verbosity in ("low", "high") else "medium",
        },
        "reasoning": {
            "effort": {"ultra": "max"}.get(effort, effort) if effort in EFFORTS else None,
            "summary": summary if summary in ("auto", "concise", "detailed") else None,
        },
        "temperature": request.options.get("temperature"),
        "top_p": request.options.get("top_p"),
        "top_logprobs": request.top_logprobs or 0,
        "max_output_tokens": request.max_tokens,
        "metadata": body.metadata or {},
        "prompt_cache_key": body.prompt_cache_key,
        "truncation": "auto" if request.may_drop_turns else "disabled",
        "user": body.user if isinstance(body.user, str) else None,
        "safety_identifier": body.safety_identifier if isinstance(body.safety_identifier, str) else None,
        "previous_response_id": body.previous_response_id or None,
        "background": False,
    }


def _echoed_tool(tool: dict[str, Any]) -> dict[str, Any]:
    if (kind := kind_of(tool)) not in ("", "function") or (tool.get("type") == kind and "name" in tool):
        return tool
    fields = convert(tool, ToolFields, "tools")
    function = fields.function or fields
    return {"type": "function", **{name: getattr(function, name) for name in FunctionFields.__struct_fields__}}


def _echoed_choice(choice: object, request: ChatRequest) -> object:
    is_named = isinstance(choice, dict) and choice.get("type") in ("function", "custom") and "name" in choice
    if is_named or (isinstance(choice, dict) and choice.get("type") == "allowed_tools" and "mode" in choice):
        return choice
    return "required" if request.must_call_tool else "none" if "none" in (word(choice), kind_of(choice)) else "auto"


def _echoed_format(given: FormatFields | None, used: Format) -> FormatFields:
    if not isinstance(used, dict):
        return FormatFields("json_object" if used else "text")
    given = given or FormatFields()
    return replace(given, type="json_schema", name=given.name or "answer", schema=used, json_schema=None)
