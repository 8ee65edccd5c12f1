"""Ollama's messages in, neutral messages out."""

from typing import Any

from msgspec import Struct

from lmedge_predictors.request import Message, Role, ToolCall
from lmedge_proxy.api.allowance import allowance
from lmedge_proxy.api.decoding import Name, decode_object
from lmedge_proxy.api.images import read_base64, read_image
from lmedge_proxy.errors import invalid, shown

_ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
    "tool": "tool",
}


class _Function(Struct):
    name: Name
    arguments: str | dict[str, Any] | None = None


class _Call(Struct):
    function: _Function
    id: str | None = None


class MessageFields(Struct):
    role: Name
    content: str | None = None
    thinking: str | None = None
    images: list[str] | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    tool_name: Name | None = None


def read_messages(given: list[MessageFields]) -> tuple[Message, ...]:
    allowed = allowance()
    allowed.count("messages", len(given), "messages", "messages")
    allowed.count("messages", sum(len(fields.images or ()) for fields in given), "images", "images")
    messages = []
    # Most templates show a tool's result by the tool's name, and some clients give only the call's id.
    tool_names: dict[str, str] = {}
    for index, fields in enumerate(given):
        param, call_id = f"messages[{index}]", fields.tool_call_id or ""
        if (role := _ROLES.get(fields.role.lower())) is None:
            raise invalid(f"{param}.role", f"is {shown(fields.role)}, but must be system, user, assistant or tool")
        allowed.count(f"{param}.tool_calls", len(fields.tool_calls or ()), "calls", "tools")
        calls = tuple(_call(call, f"{param}.tool_calls[{i}]") for i, call in enumerate(fields.tool_calls or ()))
        tool_names |= {call.id: call.name for call in calls if call.id}
        images = read_images(fields.images, f"{param}.images")
        tool_name = fields.tool_name or tool_names.get(call_id, "")
        messages.append(Message(role, fields.content or "", fields.thinking or "", images, calls, call_id, tool_name))
    return tuple(messages)


def read_images(given: list[str] | None, param: str) -> tuple[str, ...]:
    allowance().count(param, len(given or ()), "images", "images")
    return tuple(
        (read_image if image.startswith("data:") else read_base64)(image, f"{param}[{index}]")
        for index, image in enumerate(given or ())
    )


def _call(call: _Call, param: str) -> ToolCall:
    arguments = call.function.arguments or {}
    if isinstance(arguments, str):
        arguments = decode_object(arguments, f"{param}.function.arguments", "must be a JSON object") or {}
    return ToolCall(call.id or "", call.function.name, arguments)
