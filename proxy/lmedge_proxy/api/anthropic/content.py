"""Anthropic's system prompt and messages in, neutral messages out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

from msgspec import Struct

from lmedge_predictors.request import Message, Role, ToolCall, newest_turn
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, convert, word
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.openai.content import kind_of
from lmedge_proxy.api.translation.images import read_base64, read_image
from lmedge_proxy.api.translation.packed_reasoning import unpacked
from lmedge_proxy.api.translation.parts import Parts, placeholder, read_arguments
from lmedge_proxy.api.translation.transcript import RECORD_KEEPING, read_role, transcript
from lmedge_proxy.errors import invalid, shown, unsupported

# Claude Code's note to Anthropic's service. It opens the prompt and changes, so no node's cache would ever match.
_BILLING_NOTE = "x-anthropic-billing-header:"
_FOREIGN_ATTACHMENTS = (
    "container_upload",
    "audio",
    "video",
    "file",
    "image_url",
    "input_image",
    "input_audio",
    "input_file",
)


class MessageFields(Fields):
    HARMLESS: ClassVar[frozenset[str] | None] = RECORD_KEEPING

    role: Name = ""
    content: Any = None
    clear_at: Any = None


class _Text(Struct):
    text: str | None = None


class _Summary(Struct):
    content: str


class _Source(Struct):
    type: str
    data: str | None = None
    url: str = ""
    content: Any = None


class _Attachment(Struct):
    source: _Source
    title: str | None = None
    context: str | None = None


class _SearchResult(Struct):
    source: str = ""
    title: str = ""
    content: Any = None


class _Thinking(Struct):
    thinking: str = ""
    signature: str | None = None


class _ToolUse(Struct):
    name: Name
    id: str = ""
    input: Any = None


class _ToolResult(Struct):
    tool_use_id: str = ""
    content: Any = None
    is_error: bool | None = None
    status: Any = None


class _ToolReference(Struct):
    tool_name: Name


@dataclass(slots=True)
class _Turn(Parts):
    """Gathers the blocks of one message."""

    role: Role = "user"
    custom_role: str = ""
    thoughts: list[str] = field(default_factory=list)
    calls: list[ToolCall] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)

    def messages(self) -> Iterator[Message]:
        """A result must follow its call, so whatever else the user sent comes after the results."""
        reasoning = "\n".join(filter(None, self.thoughts))
        own = Message(
            self.role, self.text, reasoning, tuple(self.images), tuple(self.calls), custom_role=self.custom_role
        )
        if self.calls:
            return iter([own, *self.results])
        return iter([*self.results, own] if not self.results or any(self.texts) or self.images else self.results)

    def add(self, content: object, param: str) -> "_Turn":
        blocks = self.add_content(content, param, "blocks")
        kinds = [kind_of(block) for block in blocks]
        # Claude Code puts a PDF that a tool has read beside the tool's result, so the user did not attach it.
        self.is_newest &= "tool_result" not in kinds
        for index, (kind, block) in enumerate(zip(kinds, blocks, strict=True)):
            with self.reading(kind):
                self._add_block(kind, block, f"{param}[{index}]")
        return self

    def _add_block(self, kind: str, block: object, param: str) -> None:
        match kind:
            case "" if block is None or isinstance(block, str):
                self.add(block, param)
            case "text" | "input_text" | "output_text" | "":
                self.add_text(convert(block, _Text, param).text)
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
            case "compaction":
                self.texts.append(convert(block, _Summary, param).content)
            case "thinking":
                thought = convert(block, _Thinking, param)
                self.thoughts.append(thought.thinking or unpacked(thought.signature))
            case "redacted_thinking":
                pass  # only Anthropic can read it
            case "tool_use" if self.role == "assistant":
                use = convert(block, _ToolUse, param)
                self.calls.append(ToolCall(use.id, use.name, read_arguments(use.input, f"{param}.input")))
            case "tool_result" if self.role != "tool":
                self.results.append(_result(convert(block, _ToolResult, param), param))
            case _ if kind in _FOREIGN_ATTACHMENTS:
                raise unsupported(f"{param}.type", f"{param} has the type {shown(kind)}, which is not supported.")
            case _:
                self.texts.append(placeholder(kind))

    def _add_document(self, document: _Attachment, param: str) -> None:
        source = document.source
        if (kind := word(source.type)) not in ("text", "content"):
            message = f"{param} has the type {shown(source.type)}. Only plain text is supported: no node reads a PDF."
            raise unsupported(f"{param}.type", message)
        name = "data" if kind == "text" else "content"
        if (content := getattr(source, name)) is None:
            raise invalid(f"{param}.{name}", "is required")
        self.texts += filter(None, (document.title, document.context))
        self.add(content, f"{param}.{name}")


def read_messages(system: object, given: list[MessageFields]) -> tuple[Message, ...]:
    if not given:
        raise invalid("messages", "must hold at least one message")
    allowance().count("messages", len(given), "messages", "messages")
    opening = _Turn(role="system").add(system, "system")
    if opening.texts and opening.texts[0].startswith(_BILLING_NOTE) and "\n" not in opening.texts[0].strip():
        del opening.texts[0]
    turns = [opening] if any(opening.texts) or opening.images else []
    turns += _shown_turns(given)
    return transcript((message for turn in turns for message in turn.messages()), "messages")


def _shown_turns(given: list[MessageFields]) -> Iterator[_Turn]:
    """A system message may carry only settings, or last only until the user's next message."""
    roles = [read_role(fields.role) for fields in given]
    newest = newest_turn([role for role, _ in roles])
    last_of_user = max((index for index, (role, _) in enumerate(roles) if role == "user"), default=-1)
    for index, (fields, (role, custom_role)) in enumerate(zip(given, roles, strict=True)):
        is_cleared = fields.clear_at == "next_user_message" and index < last_of_user
        if role != "system" or (fields.content and not is_cleared):
            turn = _Turn(is_newest=index in newest, role=role, custom_role=custom_role)
            yield turn.add(fields.content, f"messages[{index}].content")


def _result(result: _ToolResult, param: str) -> Message:
    turn = _Turn(role="tool").add(result.content, f"{param}.content")
    # Ollama has no field for a failure, and the model has to know.
    text = ("Error: " if result.is_error or result.status == "failed" else "") + turn.text
    return Message("tool", text, images=tuple(turn.images), tool_call_id=result.tool_use_id)


def _image(source: _Source, param: str) -> str:
    if word(source.type) == "base64":
        return read_base64(source.data or "", f"{param}.data")
    if word(source.type) == "url":
        return read_image(source.url, f"{param}.url")
    message = f"{param} has the type {shown(source.type)}. LMEdge stores no files: send the image as base64."
    raise unsupported(f"{param}.type", message)
