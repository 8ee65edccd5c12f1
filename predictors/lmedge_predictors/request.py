"""The neutral request: what every dialect is read into, and all that the rest of LMEdge sees."""

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

from msgspec import Struct, field
from msgspec.structs import replace

from lmedge_config.schema import Priority as Priority

Role = Literal["system", "user", "assistant", "tool"]
Think = bool | Literal["low", "medium", "high", "max"]

_KEPT_S = 60.0

_Request = TypeVar("_Request", bound=Struct)


class ToolCall(Struct, frozen=True):
    id: str
    name: str
    arguments: dict[str, Any]


class Message(Struct, frozen=True, omit_defaults=True):
    role: Role
    text: str = ""
    reasoning: str = ""
    images: tuple[str, ...] = ()  # base64
    tool_calls: tuple[ToolCall, ...] = ()
    tool_call_id: str = ""
    tool_name: str = ""
    custom_role: str = ""  # a role that only some models' templates know, which the node gets in place of `role`


class Tool(Struct, frozen=True):
    name: str
    description: str
    parameters: dict[str, Any]

    @property
    def schema(self) -> dict[str, Any]:
        return self.parameters or {"type": "object", "properties": {}}


class Preferences(Struct, frozen=True):
    """What the client asks of the router rather than of the model."""

    theta: float | None = None
    deadline_s: float | None = None
    max_theta: float | None = None
    priority: Priority | None = None
    task: str | None = None  # the chore that a chat application is doing, such as making a title
    user: str | None = None
    conversation: str | None = None  # the client's own name for it
    node: str | None = None
    profiling: bool = False  # a test question, which says nothing of what this site's users ask


class Completion(Struct, frozen=True):
    """What a bare prompt has that a chat lacks. Its messages are the user's, after at most one of the system's."""

    suffix: str = ""  # the text after a gap to fill in
    raw: bool = False  # the prompt goes through no template
    template: str = ""
    context: tuple[int, ...] = ()  # the tokens of earlier turns, which mean something only to the tag that gave them


class ChatRequest(Struct, frozen=True):
    """None always means that the client did not say, so that the model's own default holds."""

    model: str
    messages: tuple[Message, ...]
    completion: Completion | None = None
    load_only: bool = False  # the model is loaded, and the messages are not sent
    tools: tuple[Tool, ...] = ()
    must_call_tool: bool = False
    parallel_tool_calls: bool = True
    format: Literal["json"] | dict[str, Any] | None = None
    think: Think | None = None
    prefers_thinking: bool = True  # False where `think` asks for so little that any tag will do
    max_tokens: int | None = None
    min_window: int | None = None
    top_logprobs: int | None = None  # 0 asks for the chosen tokens' alone
    options: dict[str, Any] = field(default_factory=dict)  # by Ollama's names
    keep_alive: float | str | None = None
    preferences: Preferences = field(default_factory=Preferences)
    may_drop_turns: bool = False  # from a conversation that fits no window, unless routing.overflow is set
    notes: tuple[str, ...] = ()  # what its dialect dropped or changed


def expires_at_once(keep_alive: float | str | None) -> bool:
    """Whether it has the node unload the model as soon as that is idle. Ollama counts whole nanoseconds."""
    if isinstance(keep_alive, str):
        return not re.search("[1-9]", keep_alive)
    return keep_alive is not None and 0 <= keep_alive < 1e-9


def kept_loaded(request: _Request) -> _Request:
    """Under a `keep_alive` of 0, the model would be gone again before the request that follows this one."""
    return replace(request, keep_alive=_KEPT_S) if expires_at_once(getattr(request, "keep_alive", None)) else request


def newest_turn(roles: Sequence[str]) -> set[int]:
    """The indexes of what the user has just sent: the last run of their messages. All else is history.

    A tool's result makes what came before it history. After one, only the last message counts, because agents pass
    a tool's images on as the user's, and the user must be able to go on from there.
    """
    end = len(roles)
    while end and roles[end - 1] not in ("user", "tool"):
        end -= 1
    start = end
    while start and roles[start - 1] in ("user", "system"):
        start -= 1
    if start < end and start and roles[start - 1] == "tool":
        start = end - 1
    return {index for index in range(start, end) if roles[index] == "user"}
