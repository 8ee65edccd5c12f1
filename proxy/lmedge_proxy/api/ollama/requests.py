"""The bodies of Ollama's routes in. With nothing to answer, a chat or a prompt loads or unloads a model."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Message, expires_at_once
from lmedge_proxy.api.bodies.decoding import Name, decode_body
from lmedge_proxy.api.bodies.notes import note, notes, taking_notes
from lmedge_proxy.api.dialect import Call
from lmedge_proxy.api.ollama.replies import ChatReply, GenerateReply, LinesReply, OpenWebUIReply
from lmedge_proxy.api.openai.completions import read_gap
from lmedge_proxy.api.openai.messages import add_images, read_messages
from lmedge_proxy.api.openai.shared_fields import TopLogprobs, read_top_logprobs
from lmedge_proxy.api.openai.tools import ToolFields, read_tools
from lmedge_proxy.api.translation.common_fields import STRICT, CommonFields, common_request
from lmedge_proxy.api.translation.ollama_options import CHECKED_OPTIONS
from lmedge_proxy.api.translation.parts import Parts
from lmedge_proxy.errors import invalid


class Unload(NamedTuple):
    request: ChatRequest
    reply: type[LinesReply]


class _Shared(CommonFields, kw_only=True):
    IS_NATIVE: ClassVar[bool] = True
    STRICT: ClassVar[frozenset[str] | None] = STRICT | {
        *("format", "think", "logprobs", "top_logprobs", "options", "keep_alive", "truncate", "shift"),
        *("messages", "tools", "prompt", "suffix", "system", "template", "raw", "images", "context"),
    }

    logprobs: bool | None = None
    top_logprobs: TopLogprobs | None = None
    truncate: bool | None = None
    shift: bool | None = None

    @classmethod
    def is_strict(cls, path: str) -> bool:
        name, _, inner = path.partition(".")
        return inner in CHECKED_OPTIONS if name == "options" and inner else super().is_strict(path)


class _Chat(_Shared, kw_only=True):
    messages: list[Any] | None = None
    tools: list[ToolFields] | None = None
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None


class _Generate(_Shared, kw_only=True):
    prompt: str | None = None
    suffix: str | None = None
    system: str | None = None
    template: str | None = None
    raw: bool | None = None
    images: list[Any] | None = None
    context: tuple[Annotated[int, Meta(ge=0, lt=2**31)], ...] | None = None


class Named(Struct):
    """The body of /api/show and /api/pull. `name` is the older spelling of `model`."""

    model: Name = ""
    name: Name = ""
    verbose: bool = False
    insecure: bool = False
    stream: bool = True


@taking_notes
def read_chat(raw: bytes, headers: Mapping[str, str]) -> Call | Unload:
    body = decode_body(raw, _Chat)
    request = _request(body, headers)
    if not body.messages:
        return _load_or_unload(request, ChatReply)
    chosen = read_tools(body.tools or [], body.tool_choice)
    request = replace(
        chosen.applied_to(request, body.parallel_tool_calls),
        messages=read_messages(body.messages, needs_content=False),
        may_drop_turns=body.truncate is not False,
        notes=notes(),
    )
    reply = OpenWebUIReply if "x-openwebui-chat-id" in headers else ChatReply
    return Call((request,), body.stream is not False, reply)


@taking_notes
def read_generate(raw: bytes, headers: Mapping[str, str]) -> Call | Unload:
    body = decode_body(raw, _Generate)
    request = _request(body, headers)
    if not (body.prompt or body.suffix):
        return _load_or_unload(request, GenerateReply)
    if body.raw and (body.system or body.template or body.context):
        raise invalid("raw", "leaves out the template, so it cannot go with system, template or context")
    instructions = [Message("system", body.system)] if body.system else []
    images = add_images(Parts(is_newest=True), body.images, "images").images
    # An editor's prompt is empty at the start of a file, which a node would take for a request to load.
    prompt = Message("user", body.prompt or " ", images=tuple(images))
    completion = replace(
        read_gap(body.suffix, bool(body.raw)), template=body.template or "", context=body.context or ()
    )
    request = replace(request, messages=(*instructions, prompt), completion=completion, notes=notes())
    return Call((request,), body.stream is not False, GenerateReply)


def read_named(raw: bytes) -> Named:
    body = decode_body(raw, Named)
    if not (model := body.model or body.name):
        raise invalid("model", "is required")
    return replace(body, model=model)


def _request(body: _Shared, headers: Mapping[str, str]) -> ChatRequest:
    if body.shift is False:
        note("shift was ignored, because a change of it would reload the model for every other caller.")
    request, _ = common_request(body, headers)
    return replace(request, top_logprobs=read_top_logprobs(body.logprobs, body.top_logprobs))


def _load_or_unload(request: ChatRequest, reply: type[LinesReply]) -> Call | Unload:
    """Ollama answers both with one object, even if a stream was asked for."""
    request = replace(
        request, messages=(Message("user"),), load_only=True, format=None, top_logprobs=None, notes=notes()
    )
    return Unload(request, reply) if expires_at_once(request.keep_alive) else Call((request,), False, reply.for_load)
