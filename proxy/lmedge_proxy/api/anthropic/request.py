"""The body of POST /v1/messages in, a neutral request out. docs/reference/compatibility.md lists every field."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Think
from lmedge_proxy.api.anthropic.content import MessageFields, read_messages
from lmedge_proxy.api.anthropic.reply import EmptyReply, MessageReply
from lmedge_proxy.api.bodies.decoding import Name, decode_body, word
from lmedge_proxy.api.bodies.notes import note, notes, taking_notes
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.openai.tools import ToolFields, read_tools
from lmedge_proxy.api.translation.common_fields import STRICT, CommonFields, common_request
from lmedge_proxy.api.translation.formats import FormatFields, read_format_object, strictest
from lmedge_proxy.api.translation.ollama_options import MOST_WHOLE
from lmedge_proxy.api.translation.thinking import EFFORTS, Reasoning, Thinking
from lmedge_proxy.api.translation.tool_choice import drop_tool
from lmedge_proxy.errors import RequestError, unsupported


class _OutputConfig(Fields):
    HARMLESS: ClassVar[frozenset[str] | None] = frozenset()

    format: FormatFields | None = None
    effort: Name | None = None


class _Metadata(Struct):
    user_id: Any = None


class _Resumption(Struct):
    token: Any = None


class _Body(CommonFields, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = STRICT | {
        *("messages", "max_tokens", "tools", "temperature", "top_p", "top_k"),
    }

    messages: list[MessageFields]
    max_tokens: Annotated[int, Meta(ge=0)] | None = None
    system: Any = None
    tools: list[ToolFields] | None = None
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    output_config: _OutputConfig | None = None
    output_format: FormatFields | None = None  # the beta's name for output_config.format
    metadata: _Metadata | None = None
    mcp_servers: Any = None
    container: Any = None
    thread: Any = None
    compaction: Any = None
    resumption: _Resumption | None = None


@taking_notes
def read_message(raw: bytes, headers: Mapping[str, str]) -> Call:
    body = decode_body(raw, _Body)
    if (max_tokens := body.max_tokens) is None:
        raise RequestError(400, "missing_required_parameter", "max_tokens is required.", param="max_tokens")
    if body.compaction:
        raise unsupported("compaction", "compaction is not supported: ask for a summary in a message.")
    # Clients ask for no tokens to warm the prompt cache. A node must write one, which the reply leaves out.
    request = _request(body, headers, min(max_tokens, MOST_WHOLE) or 1)
    if not max_tokens:
        request = replace(request, must_call_tool=False, format=None)
    hides_thinking = isinstance(body.thinking, Reasoning) and body.thinking.display == "omitted"
    reply = partial(MessageReply if max_tokens else EmptyReply, shows_thinking=not hides_thinking)
    return Call((request,), bool(body.stream), reply)


@taking_notes
def read_count(raw: bytes, headers: Mapping[str, str]) -> ChatRequest:
    return _request(decode_body(raw, _Body), headers, None)


def _request(body: _Body, headers: Mapping[str, str], max_tokens: int | None) -> ChatRequest:
    for param, given in (("thread", body.thread), ("resumption.token", body.resumption and body.resumption.token)):
        if given:
            raise unsupported(param, f"{param} is not supported: LMEdge does not have the turns that it stands for.")
    for param, given in (("mcp_servers", body.mcp_servers), ("container", body.container)):
        if given:
            drop_tool(param)
    request, thinking = common_request(replace(body, max_tokens=None), headers, body.metadata and body.metadata.user_id)
    if max_tokens and request.max_tokens:
        note("max_tokens was used, and the other token limit ignored.")
    chosen = read_tools(body.tools or [], body.tool_choice)
    output = body.output_config or _OutputConfig()
    return replace(
        chosen.applied_to(request, body.parallel_tool_calls),
        messages=read_messages(body.system, body.messages),
        format=strictest(
            read_format_object(output.format or body.output_format, "output_config.format"), request.format
        ),
        think=_think(thinking, word(output.effort)),
        max_tokens=max_tokens,
        notes=notes(),
    )


def _think(thinking: Thinking, effort: str) -> Think:
    """Here a model thinks only if it is asked to, and the effort only says how much."""
    if effort and not (thinking.think and effort in EFFORTS):
        note("output_config.effort was ignored, because here it only sets the level of thinking that is enabled.")
    return (EFFORTS.get(effort) or thinking.think) if thinking.think else False
