"""Anthropic's system prompt and messages in, neutral messages out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from msgspec import Struct

from lmedge_predictors.request import Message, Role, ToolCall
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert
from lmedge_proxy.api.translation.images import read_base64, read_image
from lmedge_proxy.api.translation.packed_reasoning import unpacked
from lmedge_proxy.api.translation.transcript import transcript
from lmedge_proxy.errors import invalid, shown, unsupported

Content = str | list[dict[str, Any]]

_PLACES = {"tool_use": "assistant", "thinking": "assistant", "redacted_thinking": "assistant", "tool_result": "user"}
# Claude Code's note to Anthropic's service. It opens the prompt and changes, so no node's cache would ever match.
_BILLING_NOTE = "x-anthropic-billing-header:"


class MessageFields(Struct):
    role: Literal["user", "assistant", "system"]
    content: Content | None = None
    clear_at: Literal["next_user_message", "never"] | None = None


class _Kind(Struct):
    type: str


class _Text(Struct):
    text: str


class _Source(Struct):
    type: str
    data: str | None = None
    url: str = ""
    content: Content | None = None


class _Attachment(Struct):
    source: _Source
    title: str | None = None
    context: str | None = None


class _SearchResult(Struct):
    source: str
    title: str
    content: Content


class _Thinking(Struct):
    thinking: str = ""
    signature: str | None = None


class _ToolUse(Struct):
    id: str
    name: Name
    input: dict[str, Any]


class _ToolResult(Struct):
    tool_use_id: str
    content: Content | None = None
    is_error: bool | None = None
    status: Literal["running", "completed", "failed"] | None = None


class _ToolReference(Struct):
    tool_name: Name


@dataclass
class _Turn:
    """Gathers the blocks of one message."""

    role: Role
    texts: list[str] = field(default_factory=list)
    thoughts: list[str] = field(default_factory=list)
    images: list[str] = field(default_factory=list)
    calls: list[ToolCall] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)

    def messages(self) -> Iterator[Message]:
        """A result must follow its call, so whatever else the user sent comes after the results."""
        yield from self.results
        if not self.results or any(self.texts) or self.images:
            text, reasoning = "\n".join(self.texts), "\n".join(filter(None, self.thoughts))
            yield Message(self.role, text, reasoning, tuple(self.images), tuple(self.calls))

    def add(self, content: Content, param: str) -> "_Turn":
        if isinstance(content, str):
            self.texts.append(content)
            return self
        allowance().count(param, len(content), "blocks", "messages")
        for index, block in enumerate(content):
            self._add_block(block, f"{param}[{index}]")
        return self

    def _add_block(self, block: dict[str, Any], param: str) -> None:
        kind = convert(block, _Kind, param).type
        if _PLACES.get(kind, self.role) != self.role:
            raise invalid(param, f"is a {kind} block, which belongs in a message of the {_PLACES[kind]}")
        match kind:
            case "text":
                self.texts.append(convert(block, _Text, param).text)
            case "image":
                self.images.append(_image(convert(block, _Attachment, param).source, f"{param}.source"))
            case "document":
                self._add_document(convert(block, _Attachment, param), f"{param}.source")
            case "search_result":
                found = convert(block, _SearchResult, param)
                self.texts += [found.title, found.source]
                self.add(found.content, f"{param}.content")
            case "tool_reference":
                self.texts.append(convert(block, _ToolReference, param).tool_name)
            case "thinking":
                thought = convert(block, _Thinking, param)
                self.thoughts.append(thought.thinking or unpacked(thought.signature))
            case "redacted_thinking":
                pass  # only Anthropic can read it
            case "tool_use":
                use = convert(block, _ToolUse, param)
                self.calls.append(ToolCall(use.id, use.name, use.input))
            case "tool_result":
                self.results.append(_result(convert(block, _ToolResult, param), param))
            case _:
                raise unsupported(f"{param}.type", f"{param} has the type {shown(kind)}, which is not supported.")

    def _add_document(self, document: _Attachment, param: str) -> None:
        source = document.source
        if source.type not in ("text", "content"):
            message = f"{param} has the type {shown(source.type)}. Only plain text is supported: no node reads a PDF."
            raise unsupported(f"{param}.type", message)
        name = "data" if source.type == "text" else "content"
        if (content := getattr(source, name)) is None:
            raise invalid(f"{param}.{name}", "is required")
        self.texts += filter(None, (document.title, document.context))
        self.add(content, f"{param}.{name}")


def read_messages(system: Content | None, given: list[MessageFields]) -> tuple[Message, ...]:
    if not given:
        raise invalid("messages", "must hold at least one message")
    allowance().count("messages", len(given), "messages", "messages")
    opening = _Turn("system").add(system or [], "system")
    if opening.texts and opening.texts[0].startswith(_BILLING_NOTE) and "\n" not in opening.texts[0].strip():
        del opening.texts[0]
    turns = [opening] if any(opening.texts) or opening.images else []
    turns += _shown_turns(given)
    return transcript((message for turn in turns for message in turn.messages()), "messages")


def _shown_turns(given: list[MessageFields]) -> Iterator[_Turn]:
    """A system message may carry only settings, or last only until the user's next message."""
    last_of_user = max((index for index, fields in enumerate(given) if fields.role == "user"), default=-1)
    for index, fields in enumerate(given):
        is_cleared = fields.clear_at == "next_user_message" and index < last_of_user
        if fields.role == "system" and (is_cleared or not fields.content):
            continue
        if fields.content is None:
            raise invalid(f"messages[{index}].content", "is required")
        yield _Turn(fields.role).add(fields.content, f"messages[{index}].content")


def _result(result: _ToolResult, param: str) -> Message:
    turn = _Turn("tool").add(result.content or "", f"{param}.content")
    # Ollama has no field for a failure, and the model has to know.
    text = ("Error: " if result.is_error or result.status == "failed" else "") + "\n".join(turn.texts)
    return Message("tool", text, images=tuple(turn.images), tool_call_id=result.tool_use_id)


def _image(source: _Source, param: str) -> str:
    if source.type == "base64":
        return read_base64(source.data or "", f"{param}.data")
    if source.type == "url":
        return read_image(source.url, f"{param}.url")
    message = f"{param} has the type {shown(source.type)}. LMEdge stores no files: send the image as base64."
    raise unsupported(f"{param}.type", message)
