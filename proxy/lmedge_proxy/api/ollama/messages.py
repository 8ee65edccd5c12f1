"""Ollama's messages in, neutral messages out."""

from msgspec import Struct

from lmedge_predictors.request import Message, Role
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name
from lmedge_proxy.api.openai.messages import CallFields, read_calls
from lmedge_proxy.api.translation.images import read_base64, read_image
from lmedge_proxy.api.translation.transcript import transcript
from lmedge_proxy.errors import invalid, shown

_ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
    "tool": "tool",
}


class MessageFields(Struct):
    role: Name
    content: str | None = None
    thinking: str | None = None
    images: list[str] | None = None
    tool_calls: list[CallFields] | None = None
    tool_call_id: str | None = None
    tool_name: Name | None = None


def read_messages(given: list[MessageFields]) -> tuple[Message, ...]:
    allowance().count("messages", len(given), "messages", "messages")
    return transcript((_message(fields, f"messages[{index}]") for index, fields in enumerate(given)), "messages")


def read_images(given: list[str] | None, param: str) -> tuple[str, ...]:
    allowance().count(param, len(given or ()), "images", "images")
    return tuple(
        (read_image if image.startswith("data:") else read_base64)(image, f"{param}[{index}]")
        for index, image in enumerate(given or ())
    )


def _message(fields: MessageFields, param: str) -> Message:
    if (role := _ROLES.get(fields.role.lower())) is None:
        raise invalid(f"{param}.role", f"is {shown(fields.role)}, but must be system, user, assistant or tool")
    return Message(
        role,
        fields.content or "",
        fields.thinking or "",
        read_images(fields.images, f"{param}.images"),
        read_calls(fields.tool_calls or [], f"{param}.tool_calls"),
        fields.tool_call_id or "",
        fields.tool_name or "",
    )
