"""Input items in, neutral messages out. The reasoning, text and calls of one answer become one message again."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, ClassVar

from lmedge_predictors.request import Message, Role, ToolCall, newest_turn
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert, word
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.openai.content import kind_of, read_content
from lmedge_proxy.api.responses.recent import Earlier, OwnResponses
from lmedge_proxy.api.responses.tools import CUSTOM_ARGUMENT
from lmedge_proxy.api.translation.packed_reasoning import unpacked
from lmedge_proxy.api.translation.parts import placeholder, read_arguments
from lmedge_proxy.api.translation.tool_choice import flat_name
from lmedge_proxy.api.translation.transcript import RECORD_KEEPING, read_role

_CALLS = ("function_call", "custom_tool_call")
_OUTPUTS = ("function_call_output", "custom_tool_call_output")


class _Item(Fields):
    """Holds the fields of every kind of item."""

    HARMLESS: ClassVar[frozenset[str] | None] = RECORD_KEEPING
    STRICT: ClassVar[frozenset[str] | None] = frozenset({"type", "role"})

    type: Name = ""
    id: Any = None
    role: Name | None = None
    content: Any = None
    summary: Any = None
    encrypted_content: Any = None
    call_id: str | int = ""
    name: Name = ""
    namespace: Name | None = None
    arguments: Any = None
    input: Any = ""
    output: Any = None

    @property
    def kind(self) -> str:
        is_bare_id = self.id is not None and self.role is None and self.content is None
        return word(self.type) or ("item_reference" if is_bare_id else "message")


def read_input(given: str | list[Any], earlier: Earlier, own: OwnResponses) -> tuple[Message, ...]:
    """The conversation so far, without its instructions."""
    listed = [given] if isinstance(given, str) else given
    allowance().count("input", len(listed), "items", "messages")
    items = [(convert(item, _Item, ""), "previous_response_id") for item in earlier.output]
    items += [(_item(raw, f"input[{i}]", own), f"input[{i}]") for i, raw in enumerate(listed) if raw is not None]
    roles = [_role(item) for item, _ in items]
    newest = newest_turn([role for role, _ in roles])
    messages = (_message(*items[index], *roles[index], index in newest) for index in range(len(items)))
    return (*earlier.messages, *_turns(messages))


def _item(raw: object, param: str, own: OwnResponses) -> _Item:
    # Some clients send the parts of the user's message without the message around them.
    is_part = isinstance(raw, str) or (kind := kind_of(raw)) == "text" or kind.startswith("input_")
    item = _Item(content=[raw]) if is_part else convert(raw, _Item, param)
    return convert(own.item(str(item.id or ""), param), _Item, param) if item.kind == "item_reference" else item


def _role(item: _Item) -> tuple[Role, str]:
    if item.kind == "message":
        return read_role(item.role)
    if item.kind.endswith("_output"):
        return "tool", ""
    return "assistant" if item.kind == "reasoning" or item.kind.endswith("_call") else "system", ""


def _turns(messages: Iterable[Message]) -> Iterator[Message]:
    for role, run in groupby(messages, lambda message: message.role):
        if role != "assistant":
            yield from run
        elif (answer := _joined(list(run))) != Message("assistant"):
            yield answer


def _joined(parts: list[Message]) -> Message:
    return Message(
        "assistant",
        "\n".join(part.text for part in parts if part.text),
        "\n".join(part.reasoning for part in parts if part.reasoning),
        tuple(image for part in parts for image in part.images),
        tuple(call for part in parts for call in part.tool_calls),
    )


def _message(item: _Item, param: str, role: Role, custom_role: str, is_newest: bool) -> Message:
    kind, name = item.kind, flat_name(item.name, item.namespace) if item.name else ""
    if kind == "message":
        parts = read_content("" if item.content is None else item.content, f"{param}.content", is_newest)
        return Message(role, parts.text, images=tuple(parts.images), custom_role=custom_role)
    if kind == "reasoning":
        thoughts = (read_content(given, param).text for given in (item.content, item.summary))
        packed = item.encrypted_content if isinstance(item.encrypted_content, str) else None
        return Message(role, reasoning=next(filter(None, thoughts), "") or unpacked(packed))
    if kind in _CALLS and name:
        given = item.arguments if kind == "function_call" else {CUSTOM_ARGUMENT: item.input}
        call = ToolCall(str(item.call_id), name, read_arguments(given, f"{param}.arguments"))
        return Message(role, tool_calls=(call,))
    if kind in _OUTPUTS:
        parts = read_content(item.output, f"{param}.output")
        return Message(role, parts.text, images=tuple(parts.images), tool_call_id=str(item.call_id), tool_name=name)
    return Message(role, placeholder(kind))
