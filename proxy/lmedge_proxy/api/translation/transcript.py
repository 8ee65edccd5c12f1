"""The messages of one request, whatever dialect they were read from."""

from collections.abc import Iterable

from msgspec.structs import replace

from lmedge_predictors.request import Message, Role
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import word
from lmedge_proxy.api.bodies.notes import identifier, note
from lmedge_proxy.errors import invalid

# Clients keep these with a message for their own use, and send them back.
RECORD_KEEPING = frozenset(
    {
        *("id", "status", "phase", "index", "timestamp", "created_at", "model", "metadata", "cache_control"),
        *("annotations", "parsed", "reasoning_details", "provider_specific_fields", "output_config"),
    }
)
_ROLES: dict[str, Role] = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", ""), "user"),
    **dict.fromkeys(("assistant", "model", "ai", "bot", "chatbot"), "assistant"),
    **dict.fromkeys(("tool", "function", "ipython"), "tool"),
}


def read_role(given: str | None) -> tuple[Role, str]:
    """Returns the neutral role, and the client's own if it is none of the usual ones."""
    if role := _ROLES.get(spoken := word(given)):
        return role, ""
    note(f"The role {identifier(spoken)} was passed on as it is. A model's template may leave such a message out.")
    return "user", spoken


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
    if messages[-1].role == "user" and not (messages[-1].text or messages[-1].images):
        # The usual cause is text under a misspelt key.
        note("The last message is empty.")
    return tuple(messages)
