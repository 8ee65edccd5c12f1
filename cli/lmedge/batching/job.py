"""What the two kinds of input have in common: lines that become requests, and results that become output."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from lmedge_config.tables import BadRow

CHAT = "/v1/chat/completions"
# Under a name of its own, a batch takes turns with other background work, such as the titles of its owner's chats.
_USER = "lmedge batch"


class Line(NamedTuple):
    """One request."""

    line: int  # in the input
    custom_id: str | None
    route: str
    model: str
    body: bytes
    own: bytes  # JSON of what the output repeats of the input


class Problem(Struct):
    code: str | None = None
    message: str = ""


class Reply(NamedTuple):
    status: int  # 0 if none came
    request_id: str
    body: bytes
    problem: Problem | None


class Job(ABC):
    keeps_order = False
    # Every line names the same model, so one that the server lacks is a mistake in the command and not in a line.
    has_one_model = False

    def __init__(self) -> None:
        self.layout: dict[str, Any] = {}  # what `lines` finds out for `header` and `record`. The journal keeps it.

    @property
    @abstractmethod
    def options(self) -> object:
        """All besides the input that decides what the output holds."""

    @abstractmethod
    def lines(self) -> Iterator[Line | BadRow]: ...

    def header(self) -> bytes:
        return b""

    @abstractmethod
    def record(self, own: bytes, reply: Reply) -> tuple[bytes, Problem | None]:
        """The line's output, and why it has failed, if it has."""


def as_background(body: dict[str, Any]) -> bytes:
    """The body as it is sent. Only an answer that is not streamed can give way to a chat."""
    preferences = body.get("lmedge") or {}
    if isinstance(preferences, dict):
        user = {} if body.get("user") or body.get("safety_identifier") else {"user": _USER}
        preferences = user | preferences | {"priority": "background"}
    kept = {name: value for name, value in body.items() if name not in ("stream", "stream_options")}
    return msgspec.json.encode(kept | {"lmedge": preferences})
