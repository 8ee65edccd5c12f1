"""Input items in, neutral messages out. The reasoning, text and calls of one answer become one message again."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, Literal

from msgspec import Struct

from lmedge_predictors.request import Message, Role, ToolCall
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert
from lmedge_proxy.api.openai.messages import ImageUrl, read_arguments
from lmedge_proxy.api.responses.errors import STATELESS
from lmedge_proxy.api.responses.tools import CUSTOM_ARGUMENT, flat_name
from lmedge_proxy.api.translation.images import read_image
from lmedge_proxy.api.translation.packed_reasoning import unpacked
from lmedge_proxy.api.translation.transcript import transcript
from lmedge_proxy.errors import invalid, shown, unsupported

# The field that holds each kind of part's content.
_FIELDS = {
    **dict.fromkeys(("input_text", "output_text", "text", "summary_text", "reasoning_text"), "text"),
    "refusal": "refusal",
    "input_image": "image_url",
}


class _Kind(Struct):
    type: str | None = None


class _Part(Struct):
    type: str
    text: str | None = None
    refusal: str | None = None
    image_url: str | ImageUrl | None = None
    file_id: str | None = None


class _Message(Struct):
    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[_Part]


class _Reasoning(Struct):
    summary: list[_Part] | None = None
    content: list[_Part] | None = None
    encrypted_content: str | None = None


class _Call(Struct):
    call_id: str
    name: Name
    namespace: Name | None = None
    arguments: str | dict[str, Any] | None = None
    input: str = ""


class _Output(Struct):
    output: str | list[_Part]
    call_id: str | None = None
    name: Name | None = None
    namespace: Name | None = None


def read_input(instructions: str | None, given: str | list[dict[str, Any]] | None) -> tuple[Message, ...]:
    system = [Message("system", instructions)] if instructions else []
    if isinstance(given, str):
        return (*system, Message("user", given))
    if given is None and not system:
        raise invalid("input", "is required")
    allowance().count("input", len(given or ()), "items", "messages")
    return transcript([*system, *_turns(given or [])], "input")


def _turns(items: list[dict[str, Any]]) -> Iterator[Message]:
    messages = (_item(item, f"input[{index}]") for index, item in enumerate(items))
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


def _item(item: dict[str, Any], param: str) -> Message:
    is_bare_id = "id" in item and "role" not in item and "content" not in item
    match kind := convert(item, _Kind, param).type or ("item_reference" if is_bare_id else "message"):
        case "message":
            message = convert(item, _Message, param)
            text, images = _content(message.content, f"{param}.content")
            role: Role = "system" if message.role == "developer" else message.role
            return Message(role, text, images=images)
        case "reasoning":
            return Message("assistant", reasoning=_reasoning(convert(item, _Reasoning, param), param))
        case "function_call" | "custom_tool_call":
            call = convert(item, _Call, param)
            given = call.arguments if kind == "function_call" else {CUSTOM_ARGUMENT: call.input}
            name, arguments = flat_name(call.name, call.namespace), read_arguments(given, f"{param}.arguments")
            return Message("assistant", tool_calls=(ToolCall(call.call_id, name, arguments),))
        case "function_call_output" | "custom_tool_call_output":
            result = convert(item, _Output, param)
            text, images = _content(result.output, f"{param}.output")
            name = flat_name(result.name, result.namespace) if result.name else ""
            return Message("tool", text, images=images, tool_call_id=result.call_id or "", tool_name=name)
        case "item_reference":
            raise unsupported(param, f"{param} is an item_reference, which is not supported. {STATELESS}")
    problem = "Only messages, reasoning, and the calls and outputs of function and custom tools are supported."
    raise unsupported(f"{param}.type", f"{param} has the type {shown(kind)}. {problem}")


def _reasoning(item: _Reasoning, param: str) -> str:
    return (
        _content(item.content or "", f"{param}.content")[0]
        or _content(item.summary or "", f"{param}.summary")[0]
        or unpacked(item.encrypted_content)
    )


def _content(content: str | list[_Part], param: str) -> tuple[str, tuple[str, ...]]:
    if isinstance(content, str):
        return content, ()
    allowance().count(param, len(content), "parts", "messages")
    texts, images = [], []
    for index, part in enumerate(content):
        where = f"{param}[{index}]"
        if (field := _FIELDS.get(part.type)) is None:
            message = f"{where} has the type {shown(part.type)}. Only text and input_image parts are supported."
            raise unsupported(f"{where}.type", message)
        if part.file_id:
            message = f"{where}.file_id is not supported: LMEdge stores no files. Send a data URL in image_url."
            raise unsupported(f"{where}.file_id", message)
        if (value := getattr(part, field)) is None:
            raise invalid(f"{where}.{field}", "is required")
        if field == "image_url":
            images.append(read_image(value if isinstance(value, str) else value.url, f"{where}.image_url"))
        else:
            texts.append(value)
    return "\n".join(texts), tuple(images)
