"""What both epoch buffers promise."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol

from lmedge_router.ticket import Placement, Ticket

# Each lane has a buffer of its own, and so its own queue and slots.
LaneName = Literal["chat", "embedding"]


class BufferUnavailable(Exception):
    """Redis cannot be used."""


class Backlog(NamedTuple):
    waiting: Sequence[Ticket]
    running: Sequence[Placement]


class EpochBuffer(ABC):
    """`add` and `remove` never wait, and nothing here fails, so a request that is being cancelled can always let go.

    They take effect by the next `read`. Only one task may call `read`, `commit` and `changed`.
    """

    kind: ClassVar[str]

    def __init__(self) -> None:
        self._change = asyncio.Event()

    @property
    def fault(self) -> str | None:
        """Why the buffer is not shared just now. It works all the same."""
        return None

    @property
    def replicas(self) -> int:
        """How many replicas share the buffer, as last heard."""
        return 1

    @property
    def is_current(self) -> bool:
        """False once this process has stood still for so long that its slots may be another's."""
        return True

    @abstractmethod
    def add(self, ticket: Ticket) -> None:
        """A ticket's id is never used again, not even for another attempt at the same request."""

    @abstractmethod
    def remove(self, ticket_id: str) -> None:
        """Forgets a ticket, waiting or running, and so frees its slot. An unknown id is ignored."""

    @abstractmethod
    async def read(self) -> Backlog: ...

    @abstractmethod
    async def commit(self, placements: Sequence[Placement], slots: Mapping[str, int]) -> list[Placement]:
        """Starts those placements whose ticket still waits and whose node has a slot, atomically."""

    def now(self) -> float:
        """The clock for the times in this buffer's tickets and placements."""
        return time.monotonic()

    def wake(self) -> None:
        self._change.set()

    async def changed(self, timeout_s: float) -> None:
        """Returns once there is reason to read again, or after the timeout at the latest."""
        if not self._change.is_set():
            timer = asyncio.get_running_loop().call_later(timeout_s, self._change.set)
            try:
                await self._change.wait()
            finally:
                timer.cancel()
        self._change.clear()


class Queue(Protocol):
    """A buffer, with what it held when it was last read."""

    buffer: EpochBuffer
    backlog: Backlog
