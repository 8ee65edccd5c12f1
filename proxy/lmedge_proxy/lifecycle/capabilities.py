"""Which capabilities a request cannot do without, and which it only prefers.

A tag that lacks a preferred one may still answer. It then gets placeholders, and the reply has a note.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from lmedge_predictors.request import ChatRequest, newest_turn
from lmedge_predictors.tag import Tag
from lmedge_router.ticket import NO_NAMES


class Wanted(NamedTuple):
    needs: frozenset[str]
    wishes: frozenset[str]


def offers_tools(request: ChatRequest, optional: Collection[str]) -> bool:
    """Optional tools come with every chat, so they count only once they are demanded or in use."""
    in_use = request.must_call_tool or request.messages[-1].role == "tool"
    return any(in_use or tool.name not in optional for tool in request.tools)


def capabilities_for(request: ChatRequest, optional: Collection[str], pool: Sequence[Tag], is_named: bool) -> Wanted:
    """`pool` has the tags that may answer. `is_named` says that the client chose the tag itself."""
    messages = request.messages
    has_images = any(message.images for message in messages)
    newest = newest_turn([message.role for message in messages]) if has_images else ()
    # A client that names a tag is told that it has no tools, as Ollama would tell it, and can try again without them.
    insists_on_tools = any(tool.name not in optional for tool in request.tools) and (
        is_named or any("tools" in tag.capabilities for tag in pool)
    )
    needs = {
        "tools": request.must_call_tool or insists_on_tools,
        "vision": any(messages[index].images for index in newest),
        "insert": request.completion and request.completion.suffix,
    }
    wishes = {
        "tools": any(message.tool_calls or message.role == "tool" for message in messages),
        "vision": has_images,
        "thinking": request.think and request.prefers_thinking,
    }
    return Wanted(_named(needs), _named(wishes))


def _named(wanted: Mapping[str, object]) -> frozenset[str]:
    return frozenset(filter(wanted.get, wanted)) or NO_NAMES
