"""The request bodies of Ollama's own API. As in Go, unknown fields are ignored and null means absent."""

from typing import Annotated, Any, Literal, TypeVar

import msgspec
from aiohttp import web

from lmedge_lab.standin.wire import RefusalError

Shape = TypeVar("Shape")


class Function(msgspec.Struct):
    name: str = ""
    arguments: dict[str, Any] | None = None


class ToolCall(msgspec.Struct):
    function: Function


class Message(msgspec.Struct):
    role: str = ""
    content: str | None = None
    images: list[bytes] | None = None
    tool_calls: list[ToolCall] | None = None


class ModelBody(msgspec.Struct):
    model: str = ""
    options: dict[str, Any] | None = None
    keep_alive: float | str | None = None
    truncate: bool = True


class ChatBody(ModelBody):
    messages: list[Message] = []
    tools: list[dict[str, Any]] = []
    stream: bool = True
    format: Any = None
    think: bool | Literal["low", "medium", "high", "max"] | None = None
    shift: bool = True
    logprobs: bool = False
    top_logprobs: Annotated[int, msgspec.Meta(ge=0, le=20)] = 0
    render_only: bool = msgspec.field(default=False, name="_debug_render_only")


class GenerateBody(ChatBody):
    prompt: str = ""
    system: str = ""
    suffix: str = ""
    images: list[bytes] = []
    raw: bool = False


class EmbedBody(ModelBody):
    input: str | list[str] = ""
    dimensions: int = 0


class ShowBody(msgspec.Struct):
    model: str = ""
    name: str = ""


async def read_object(request: web.Request) -> dict[str, Any]:
    raw = await request.read()
    if not raw:
        raise RefusalError(400, "missing request body")
    try:
        return msgspec.json.decode(raw, type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise RefusalError(400, str(error)) from error


def as_shape(sent: dict[str, Any], shape: type[Shape]) -> Shape:
    try:
        return msgspec.convert({name: value for name, value in sent.items() if value is not None}, shape)
    except msgspec.ValidationError as error:
        raise RefusalError(400, str(error)) from error
