"""What a client protocol supplies. A dialect does no I/O: it reads a body, and writes events as bytes."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Event, Finished


class Answer(NamedTuple):
    """All the events of one generation."""

    deltas: list[Delta]
    calls: list[ToolCall]
    finished: Finished
    events: Sequence[Event]  # in the order in which they came

    @classmethod
    def of(cls, events: Sequence[Event]) -> "Answer":
        finished = next(event for event in reversed(events) if isinstance(event, Finished))
        deltas = [event for event in events if type(event) is Delta]
        return cls(deltas, [event for event in events if type(event) is ToolCall], finished, events)

    @property
    def text(self) -> str:
        return "".join([delta.text for delta in self.deltas])

    @property
    def reasoning(self) -> str:
        return "".join([delta.reasoning for delta in self.deltas])


class Reply(Protocol):
    """Writes one reply: either `whole`, or `write` any number of times and then `end` or `fail`."""

    def whole(self, answers: Sequence[Answer]) -> bytes: ...

    def write(self, events: Iterable[Event], choice: int) -> bytes:
        """`choice` is the place of the events' request in the call."""

    def end(self) -> bytes:
        return b""

    def fail(self, error: RequestError) -> bytes:
        """May come before any `write`, since a heartbeat also begins a stream."""

    def keep_alive(self) -> bytes:
        """An event that says only that the answer is still to come, if the dialect has one."""
        return b""

    def close(self) -> None:
        """Called last, however the reply ended."""
        return


class Call(NamedTuple):
    requests: tuple[ChatRequest, ...]  # one for each choice
    stream: bool
    reply: Callable[[str, float], Reply]  # given the request's id and its time


class Dialect(NamedTuple):
    name: str  # as traces have it
    error_body: Callable[[RequestError], object]  # makes the JSON of an error, which has been redacted already
    stream_type: str = "text/event-stream; charset=utf-8"
    heartbeat: bytes | None = b": waiting\n\n"

    @property
    def stream_headers(self) -> dict[str, str]:
        return {"content-type": self.stream_type, "cache-control": "no-cache", "x-accel-buffering": "no"}


def error_headers(error: RequestError) -> dict[str, str]:
    """The SDKs of every dialect read these alike."""
    if error.status == 401:
        return {"www-authenticate": "Bearer"}
    headers = {"retry-after": str(error.retry_after_s)} if error.retry_after_s else {}
    # The SDK would otherwise sleep through the deadline before it reported the refusal.
    return headers | ({"x-should-retry": "false"} if error.code == "deadline_unreachable" else {})
