"""The default epoch buffer, for a single process."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import ClassVar

from lmedge_router.buffer.interface import Backlog, EpochBuffer
from lmedge_router.ticket import Placement, Ticket


class InProcessBuffer(EpochBuffer):
    kind: ClassVar[str] = "in-process"

    def __init__(self) -> None:
        super().__init__()
        self._waiting: dict[str, Ticket] = {}
        self._running: dict[str, Placement] = {}

    def add(self, ticket: Ticket) -> None:
        self._waiting[ticket.id] = ticket
        self.wake()

    def remove(self, ticket_id: str) -> None:
        self._waiting.pop(ticket_id, None)
        self._running.pop(ticket_id, None)
        self.wake()

    async def read(self) -> Backlog:
        return Backlog(list(self._waiting.values()), list(self._running.values()))

    async def commit(self, placements: Sequence[Placement], slots: Mapping[str, int]) -> list[Placement]:
        streams = Counter(placement.node for placement in self._running.values())
        started = []
        for placement in placements:
            if placement.ticket_id in self._waiting and streams[placement.node] < slots[placement.node]:
                del self._waiting[placement.ticket_id]
                self._running[placement.ticket_id] = placement
                streams[placement.node] += 1
                started.append(placement)
        return started
