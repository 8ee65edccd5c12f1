"""Shortens a conversation that fits no window, where the operator allows it."""

import msgspec

from lmedge_predictors import priors
from lmedge_predictors.request import Message


def drop_oldest(messages: tuple[Message, ...], share: float) -> tuple[Message, ...]:
    """Drops whole turns until at least `share` of the conversation has gone, or only the last is left.

    A turn runs from one user message to the next, so that a tool result never loses its call. System
    messages stay.
    """
    to_drop = share * sum(map(_size, messages))
    cut, dropped = 0, 0.0
    for index, message in enumerate(messages):
        if message.role == "user":
            cut = index
            if dropped and dropped >= to_drop:
                break
        if message.role != "system":
            dropped += _size(message)
    return (*(message for message in messages[:cut] if message.role == "system"), *messages[cut:])


def _size(message: Message) -> float:
    chars = len(message.text) + sum(len(msgspec.json.encode(call.arguments)) for call in message.tool_calls)
    return chars / priors.BYTES_PER_TOKEN + priors.IMAGE_TOKENS * len(message.images) + priors.MESSAGE_TOKENS
