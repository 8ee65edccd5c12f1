"""Rewrites a conversation's history as text for a tag that cannot take all of it.

A node refuses an image for a model that cannot see, and a template without tools leaves calls and results out.
"""

import msgspec
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.tag import Tag

_MOST_ARGUMENT_CHARS = 200


def loses_images(messages: tuple[Message, ...], tag: Tag) -> bool:
    return "vision" not in tag.capabilities and any(message.images for message in messages)


def loses_calls(messages: tuple[Message, ...], tag: Tag) -> bool:
    return "tools" not in tag.capabilities and any(message.tool_calls or message.role == "tool" for message in messages)


def readable_by(request: ChatRequest, tag: Tag) -> ChatRequest:
    messages = request.messages
    messages = tuple(map(_without_images, messages)) if loses_images(messages, tag) else messages
    messages = tuple(map(_without_calls, messages)) if loses_calls(messages, tag) else messages
    return replace(request, messages=messages, tools=request.tools if "tools" in tag.capabilities else ())


def _without_images(message: Message) -> Message:
    return replace(message, text=_lines(message.text, *["[image omitted]"] * len(message.images)), images=())


def _without_calls(message: Message) -> Message:
    if message.role == "tool":
        heading = f"[Result of {message.tool_name or 'a tool'}]"
        return Message("user", _lines(heading, message.text), images=message.images)
    calls = (
        f"[Called {call.name} with {msgspec.json.encode(call.arguments).decode()[:_MOST_ARGUMENT_CHARS]}]"
        for call in message.tool_calls
    )
    return replace(message, text=_lines(message.text, *calls), tool_calls=())


def _lines(*texts: str) -> str:
    return "\n".join(filter(None, texts))
