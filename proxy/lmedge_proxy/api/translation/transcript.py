"""The messages of one request, whatever dialect they were read from."""

from collections.abc import Iterable

from msgspec.structs import replace

from lmedge_predictors.request import Message
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.errors import invalid


def transcript(given: Iterable[Message], param: str) -> tuple[Message, ...]:
    """Holds them to the limits, and gives each result its tool's name: templates show it, and clients leave it out."""
    allowed, images = allowance(), 0
    messages: list[Message] = []
    tool_names: dict[str, str] = {}
    for message in given:
        images += len(message.images)
        allowed.count(param, images, "images", "images")
        allowed.count(param, len(messages) + 1, "messages", "messages")
        allowed.count(param, len(message.tool_calls), "calls in one turn", "tools")
        tool_names |= {call.id: call.name for call in message.tool_calls if call.id}
        name = tool_names.get(message.tool_call_id)
        messages.append(replace(message, tool_name=name) if name else message)
    if not messages:
        raise invalid(param, "must hold at least one message")
    return tuple(messages)
