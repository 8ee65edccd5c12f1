"""What a test can tell a stand-in to do with its next generation request."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

FaultKind = Literal["status", "error_line", "silent_end", "disconnect", "hang", "garbage", "endless_line"]


@dataclass(frozen=True)
class Answer:
    """Say this, whatever was asked. `num_predict` and `stop` still cut it."""

    text: str = ""
    thinking: str = ""
    tool_calls: Sequence[tuple[str, Mapping[str, Any]]] = ()
    calls_on_done_line: bool = False
    """Where the calls arrive from a model that runs on its own Jinja template."""


@dataclass
class Hold:
    """Pause the usual answer, keeping its slot, until `release`. A shorter answer pauses before `done`."""

    after_lines: int = 0
    answer: Answer | None = None  # in place of the usual one
    reached: asyncio.Event = field(default_factory=asyncio.Event, init=False)
    _released: asyncio.Event = field(default_factory=asyncio.Event, init=False)

    def release(self) -> None:
        self._released.set()

    async def pause(self) -> None:
        self.reached.set()
        await self._released.wait()


@dataclass(frozen=True)
class Fault:
    """Break the usual answer after some lines, or before `done` if it is shorter.

    status        an HTTP error at once, before anything is loaded
    error_line    the runner dies: an error line, or a 500 if the request is not streamed
    silent_end    the body ends cleanly, with no `done` line
    disconnect    the connection is cut
    hang          nothing more is sent
    garbage       one line is not JSON, and then the answer goes on
    endless_line  a line grows until the client hangs up, or to 256 MiB
    """

    kind: FaultKind
    after_lines: int = 0
    status: int = 500
    message: str = "an error was encountered while running the model: unexpected EOF"
    answer: Answer | None = None  # in place of the usual one

    def __post_init__(self) -> None:
        if self.kind not in get_args(FaultKind):
            raise ValueError(f"unknown fault {self.kind!r}: use one of {', '.join(get_args(FaultKind))}")


@dataclass(frozen=True)
class Replay:
    """Write these chunks one by one. The request is not checked, loads nothing and takes no slot."""

    status: int
    headers: Mapping[str, str]
    chunks: Sequence[bytes]


Scripted = Answer | Hold | Fault | Replay
