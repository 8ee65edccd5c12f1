"""The messages of a chat in, neutral messages out. Ollama's have the same shape as OpenAI's, with a few more fields."""

from collections.abc import Mapping
from typing import Any, ClassVar

from lmedge_predictors.request import Message, Role, ToolCall, newest_turn
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.openai.content import read_content
from lmedge_proxy.api.translation.images import read_base64, read_image
from lmedge_proxy.api.translation.parts import Parts, read_arguments
from lmedge_proxy.api.translation.transcript import RECORD_KEEPING, read_role, transcript
from lmedge_proxy.errors import invalid, unsupported


class _Function(Fields):
    name: Name = ""
    arguments: Any = None


class _Custom(Fields):
    name: Name = ""
    input: Any = ""


class _Call(_Function):
    id: str | int = ""
    function: _Function | None = None
    custom: _Custom | None = None


class _Message(Fields):
    SYNONYMS: ClassVar[Mapping[str, str]] = {"tool_name": "name"}
    HARMLESS: ClassVar[frozenset[str] | None] = RECORD_KEEPING
    STRICT: ClassVar[frozenset[str] | None] = frozenset({"role", "images"})

    role: Name = ""
    content: Any = None
    images: list[Any] | None = None
    name: Name = ""
    refusal: str | None = None
    thinking: Any = None
    reasoning: Any = None
    reasoning_content: Any = None
    tool_calls: list[Any] | None = None
    function_call: Any = None
    tool_call_id: str | int = ""
    audio: Any = None


def read_messages(given: list[Any], needs_content: bool = True) -> tuple[Message, ...]:
    """`needs_content` is false for Ollama's API, whose libraries leave out a `content` that is empty."""
    allowance().count("messages", len(given), "messages", "messages")
    places = [f"messages[{index}]" for index, raw in enumerate(given) if raw is not None]
    sent = [convert(raw, _Message, f"messages[{index}]") for index, raw in enumerate(given) if raw is not None]
    roles = [read_role(fields.role) for fields in sent]
    newest = newest_turn([role for role, _ in roles])
    if not needs_content:
        for fields in sent:
            fields.content = "" if fields.content is None else fields.content
    messages = (_message(sent[i], *roles[i], places[i], i in newest) for i in range(len(sent)))
    return transcript(messages, "messages")


def add_images(parts: Parts, given: list[Any] | None, param: str) -> Parts:
    """Ollama's `images`, which are bare base64."""
    allowance().count(param, len(given or ()), "images", "images")
    for index, image in enumerate(given or ()):
        if not image:
            continue
        with parts.reading("image"):
            if not isinstance(image, str):
                raise invalid(f"{param}[{index}]", "must be an image in base64")
            parts.images.append((read_image if image.startswith("data:") else read_base64)(image, f"{param}[{index}]"))
    return parts


def _message(fields: _Message, role: Role, custom_role: str, param: str, is_newest: bool) -> Message:
    parts = read_content(fields.refusal if fields.content is None else fields.content, f"{param}.content", is_newest)
    if fields.images:
        add_images(parts, fields.images, f"{param}.images")
    if fields.audio:
        with parts.reading("audio"):
            raise unsupported(f"{param}.audio", f"{param}.audio is not supported: LMEdge stores no audio.")
    if role == "tool":
        call_id = str(fields.tool_call_id)
        return Message(role, parts.text, images=tuple(parts.images), tool_call_id=call_id, tool_name=fields.name)
    if role != "assistant":
        return Message(role, parts.text, images=tuple(parts.images), custom_role=custom_role)
    given_calls = fields.tool_calls or ([fields.function_call] if fields.function_call else [])
    calls = _calls(parts, given_calls, f"{param}.tool_calls") if given_calls else ()
    thoughts = (fields.thinking, fields.reasoning, fields.reasoning_content)
    reasoning = next((text for text in thoughts if text and isinstance(text, str)), "")
    return Message(role, parts.text or fields.refusal or "", reasoning, tuple(parts.images), calls)


def _calls(parts: Parts, given: list[Any], param: str) -> tuple[ToolCall, ...]:
    allowance().count(param, len(given), "calls", "tools")
    calls = []
    for index, raw in enumerate(given):
        with parts.reading("tool_call"):
            call = convert(raw, _Call, where := f"{param}[{index}]")
            function = (
                _Function(call.custom.name, {"input": call.custom.input}) if call.custom else call.function or call
            )
            if not function.name:
                raise invalid(f"{where}.function.name", "is required")
            arguments = read_arguments(function.arguments, f"{where}.function.arguments")
            calls.append(ToolCall(str(call.id), function.name, arguments))
    return tuple(calls)
