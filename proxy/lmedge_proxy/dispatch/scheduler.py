"""Runs the epochs: reads the buffer, plans, commits, and tells each waiting request where it goes."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator

from lmedge_proxy.errors import RequestError, internal
from lmedge_router.buffer.interface import Backlog, BufferUnavailable, EpochBuffer
from lmedge_router.cluster import Cluster, ClusterView
from lmedge_router.plan import hopeless, plan
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)

# None asks for a new ticket, because the candidates have changed since this one was made.
Turn = Placement | RequestError | None


class Scheduler:
    """An epoch ends when a ticket arrives, a slot frees or a node changes, and after `epoch_s` at the latest."""

    def __init__(self, cluster: Cluster, buffer: EpochBuffer, on_planned: Callable[[float], None]) -> None:
        self._cluster = cluster
        self._on_planned = on_planned
        self._slots = {name: node.slots for name, node in cluster.nodes.items()}
        self._turns: dict[str, asyncio.Future[Turn]] = {}
        self._next_sweep = 0.0
        self.buffer = buffer
        self.backlog = Backlog((), ())
        self.fault: str | None = None

    def view(self) -> ClusterView:
        return self._cluster.view(self.backlog.running)

    @contextlib.contextmanager
    def holding(self, ticket: Ticket) -> Iterator[asyncio.Future[Turn]]:
        """The one owner of a ticket, and of the slot that it may be given. Leaving frees both."""
        turn = self._turns[ticket.id] = asyncio.get_running_loop().create_future()
        self.buffer.add(ticket)
        try:
            yield turn
        finally:
            del self._turns[ticket.id]
            self.buffer.remove(ticket.id)
            # Until the next epoch, a request that arrives must not take this slot for busy.
            running = [placement for placement in self.backlog.running if placement.ticket_id != ticket.id]
            self.backlog = Backlog(self.backlog.waiting, running)

    def reconsider(self) -> None:
        self._end_waits(self._turns, None)

    async def run(self) -> None:
        while True:
            try:
                await self._epoch()
                if self.fault:
                    logger.info("The epoch buffer is back")
                self.fault = None
            except BufferUnavailable as error:
                if self.fault is None:
                    logger.error("%s", error)
                self.fault = str(error)
                self._end_waits(self._turns, RequestError(503, "buffer_unavailable", self.fault, retry_after_s=2))
            except Exception:
                logger.exception("An epoch failed")
                self._end_waits(self._turns, internal())
            await self.buffer.changed(self.view().routing.epoch_s)

    async def _epoch(self) -> None:
        self.backlog = await self.buffer.read()
        waiting, running = self.backlog
        # Another process on the same buffer may have placed a ticket of ours.
        self._deliver(running)
        if not waiting:
            return
        began = time.perf_counter()
        placements = plan(waiting, self.view(), self.buffer.now())
        self._on_planned(time.perf_counter() - began)
        if placements:
            started = await self.buffer.commit(placements, self._slots)
            ids = {placement.ticket_id for placement in started}
            self.backlog = Backlog([t for t in waiting if t.id not in ids], [*self.backlog.running, *started])
            self._deliver(started)
        elif not running or self.buffer.now() >= self._next_sweep:
            self._sweep()

    def _sweep(self) -> None:
        """What has been learned since a ticket was made, such as a model's true size, can leave it no candidate."""
        now, view = self.buffer.now(), self.view()
        self._next_sweep = now + view.routing.epoch_s
        self._end_waits([ticket.id for ticket in hopeless(self.backlog.waiting, view, now)], None)

    def _deliver(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            if (turn := self._turns.get(placement.ticket_id)) and not turn.done():
                turn.set_result(placement)

    def _end_waits(self, ticket_ids: Iterable[str], reason: RequestError | None) -> None:
        for ticket_id in ticket_ids:
            if (turn := self._turns.get(ticket_id)) and not turn.done():
                self.buffer.remove(ticket_id)
                turn.set_result(reason)
