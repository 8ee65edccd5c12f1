"""The body of POST /v1/chat/completions in, a neutral request out. The manual lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from msgspec.structs import replace

from lmedge_proxy.api.bodies.decoding import decode_body, word
from lmedge_proxy.api.bodies.notes import note, notes, taking_notes
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.openai.chat_reply import ChatReply, FunctionCallReply
from lmedge_proxy.api.openai.choices import repeated
from lmedge_proxy.api.openai.messages import read_messages
from lmedge_proxy.api.openai.shared_fields import STRICT, SharedFields, TopLogprobs, read_top_logprobs
from lmedge_proxy.api.openai.tools import ToolFields, read_tools
from lmedge_proxy.api.translation.common_fields import common_request
from lmedge_proxy.api.translation.tool_choice import drop_tool


class _Body(SharedFields, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = STRICT | {
        *("messages", "tools", "response_format", "logprobs", "top_logprobs", "reasoning", "reasoning_effort"),
        *("max_tokens", "seed", "presence_penalty", "frequency_penalty", "stream_options"),
    }

    messages: list[Any]
    tools: list[ToolFields] | None = None
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    functions: list[ToolFields] | None = None  # the older form of tools
    function_call: Any = None
    logprobs: bool | None = None
    top_logprobs: TopLogprobs | None = None
    modalities: list[str] | None = None
    web_search_options: Any = None


@taking_notes
def read_chat(raw: bytes, headers: Mapping[str, str], default_model: str | None = None) -> Call:
    body = decode_body(raw, _Body)
    request, _ = common_request(body, headers, body.safety_identifier or body.user, default_model)
    if {word(modality) for modality in body.modalities or ()} - {"text"}:
        note("The answer is text alone, because no node can give the other modalities.")
    if body.web_search_options is not None:
        drop_tool("web_search_options")
    as_functions = bool(body.functions and not body.tools)
    chosen = read_tools([*(body.tools or ()), *(body.functions or ())], body.tool_choice or body.function_call)
    request = replace(
        chosen.applied_to(request, False if as_functions else body.parallel_tool_calls),
        messages=read_messages(body.messages),
        top_logprobs=read_top_logprobs(body.logprobs, body.top_logprobs),
        notes=notes(),
    )
    reply = partial(FunctionCallReply if as_functions else ChatReply, n=body.choices, include_usage=body.wants_usage)
    return Call(repeated(request, body.choices), bool(body.stream), reply)
