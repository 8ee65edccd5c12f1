"""OpenAI's messages in, neutral messages out."""

from typing import Any, Literal

from msgspec import Struct

from lmedge_predictors.request import Message, ToolCall
from lmedge_proxy.api.allowance import allowance
from lmedge_proxy.api.decoding import Name, decode_object
from lmedge_proxy.api.images import read_image
from lmedge_proxy.errors import invalid, shown, unsupported


class _ImageUrl(Struct):
    url: str


class _Part(Struct):
    type: str
    text: str | None = None
    refusal: str | None = None
    image_url: str | _ImageUrl | None = None


class _Function(Struct):
    name: Name
    arguments: str | dict[str, Any] | None = None


class _Call(Struct):
    function: _Function
    id: str | None = None


class MessageFields(Struct):
    role: Literal["system", "developer", "user", "assistant", "tool", "function"]
    content: str | list[_Part] | None = None
    name: str | None = None
    refusal: str | None = None
    reasoning: Any = None
    reasoning_content: str | None = None
    tool_calls: list[_Call] | None = None
    function_call: _Function | None = None
    tool_call_id: str | None = None


def read_messages(given: list[MessageFields]) -> tuple[Message, ...]:
    if not given:
        raise invalid("messages", "must hold at least one message")
    allowed = allowance()
    allowed.count("messages", len(given), "messages", "messages")
    messages, image_count = [], 0
    # Most templates show a tool's result by the tool's name, which OpenAI's clients do not repeat.
    tool_names: dict[str | None, str] = {}
    for index, fields in enumerate(given):
        param = f"messages[{index}]"
        if fields.content is None and fields.role in ("system", "developer", "user"):
            raise invalid(f"{param}.content", "is required")
        text, images = _content(fields.content or fields.refusal or "", f"{param}.content")
        image_count += len(images)
        allowed.count("messages", image_count, "images", "images")
        match fields.role:
            case "assistant":
                given_calls = fields.tool_calls or ([_Call(fields.function_call)] if fields.function_call else [])
                allowed.count(f"{param}.tool_calls", len(given_calls), "calls", "tools")
                calls = tuple(_call(call, f"{param}.tool_calls[{i}]") for i, call in enumerate(given_calls))
                tool_names |= {call.id: call.name for call in calls}
                reasoning = fields.reasoning if isinstance(fields.reasoning, str) else fields.reasoning_content
                messages.append(Message("assistant", text, reasoning or "", images, calls))
            case "tool" | "function":
                name = tool_names.get(fields.tool_call_id) or fields.name or ""
                messages.append(Message("tool", text, "", images, (), fields.tool_call_id or "", name))
            case "user":
                messages.append(Message("user", text, images=images))
            case _:
                messages.append(Message("system", text, images=images))
    return tuple(messages)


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


def _call(call: _Call, param: str) -> ToolCall:
    arguments = call.function.arguments or {}
    if isinstance(arguments, str):
        arguments = decode_object(arguments, f"{param}.function.arguments", "must be a JSON object") or {}
    return ToolCall(call.id or "", call.function.name, arguments)
