"""OpenAI's messages in, neutral messages out."""

from typing import Any, Literal

from msgspec import Struct

from lmedge_predictors.request import Message, ToolCall
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, decode_object
from lmedge_proxy.api.translation.images import read_image
from lmedge_proxy.api.translation.transcript import transcript
from lmedge_proxy.errors import invalid, shown, unsupported


class ImageUrl(Struct):
    url: str


class _Part(Struct):
    type: str
    text: str | None = None
    refusal: str | None = None
    image_url: str | ImageUrl | None = None


class _Function(Struct):
    name: Name
    arguments: str | dict[str, Any] | None = None


class CallFields(Struct):
    function: _Function
    id: str | None = None


class MessageFields(Struct):
    role: Literal["system", "developer", "user", "assistant", "tool", "function"]
    content: str | list[_Part] | None = None
    name: str | None = None
    refusal: str | None = None
    reasoning: Any = None
    reasoning_content: str | None = None
    tool_calls: list[CallFields] | None = None
    function_call: _Function | None = None
    tool_call_id: str | None = None
    audio: Any = None


def read_messages(given: list[MessageFields]) -> tuple[Message, ...]:
    allowance().count("messages", len(given), "messages", "messages")
    return transcript((_message(fields, f"messages[{index}]") for index, fields in enumerate(given)), "messages")


def read_calls(given: list[CallFields], param: str) -> tuple[ToolCall, ...]:
    allowance().count(param, len(given), "calls", "tools")
    return tuple(_call(call, f"{param}[{index}]") for index, call in enumerate(given))


def read_arguments(given: str | dict[str, Any] | None, param: str) -> dict[str, Any]:
    if given and isinstance(given, str):
        return decode_object(given, param, "must be a JSON object") or {}
    return given if isinstance(given, dict) else {}


def _message(fields: MessageFields, param: str) -> Message:
    if fields.content is None and fields.role in ("system", "developer", "user"):
        raise invalid(f"{param}.content", "is required")
    if fields.audio:
        raise unsupported(f"{param}.audio", f"{param}.audio is not supported: LMEdge stores no audio.")
    text, images = _content(fields.content or fields.refusal or "", f"{param}.content")
    match fields.role:
        case "assistant":
            given_calls = fields.tool_calls or ([CallFields(fields.function_call)] if fields.function_call else [])
            calls = read_calls(given_calls, f"{param}.tool_calls")
            reasoning = fields.reasoning if isinstance(fields.reasoning, str) else fields.reasoning_content
            return Message("assistant", text, reasoning or "", images, calls)
        case "tool" | "function":
            return Message("tool", text, "", images, (), fields.tool_call_id or "", fields.name or "")
        case "user":
            return Message("user", text, images=images)
        case _:
            return Message("system", text, images=images)


def _content(content: str | list[_Part], param: str) -> tuple[str, tuple[str, ...]]:
    if isinstance(content, str):
        return content, ()
    allowance().count(param, len(content), "parts", "messages")
    texts, images = [], []
    for index, part in enumerate(content):
        where = f"{param}[{index}]"
        if part.type not in ("text", "refusal", "image_url"):
            message = f"{where} has the type {shown(part.type)}. Only text and image_url parts are supported."
            raise unsupported(f"{where}.type", message)
        if (value := getattr(part, part.type)) is None:
            raise invalid(f"{where}.{part.type}", "is required")
        if part.type == "image_url":
            images.append(read_image(value if isinstance(value, str) else value.url, f"{where}.image_url"))
        else:
            texts.append(value)
    return "\n".join(texts), tuple(images)


def _call(call: CallFields, param: str) -> ToolCall:
    arguments = read_arguments(call.function.arguments, f"{param}.function.arguments")
    return ToolCall(call.id or "", call.function.name, arguments)
