"""Runs the epochs: reads the buffer, plans, commits, and tells each waiting request where it goes."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence

from lmedge_proxy.dispatch import refusals
from lmedge_proxy.dispatch.planner import Planner
from lmedge_proxy.errors import RequestError, internal
from lmedge_router.assessment import Rejection
from lmedge_router.buffer.interface import Backlog, BufferUnavailable, EpochBuffer
from lmedge_router.cluster import Cluster, ClusterView
from lmedge_router.epochs import Epochs
from lmedge_router.plan import forecast
from lmedge_router.quote import Quote
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)

# None asks for a new ticket, because the candidates have changed since this one was made.
Turn = Placement | RequestError | None


class Scheduler:
    def __init__(self, cluster: Cluster, buffer: EpochBuffer, on_planned: Callable[[float], None]) -> None:
        self._cluster = cluster
        self._on_planned = on_planned
        self._turns: dict[str, asyncio.Future[Turn]] = {}
        self._under_way: Counter[tuple[str, str]] = Counter()
        self._preemptible: dict[str, asyncio.Timeout] = {}
        self.buffer = buffer
        self.backlog = Backlog((), ())
        self.fault: str | None = None
        self._start_planning()

    def reconfigure(self) -> None:
        """A plan still being solved is dropped, and every waiting request gets a ticket under the new settings."""
        self._start_planning()
        self.reconsider()
        self.buffer.wake()

    def _start_planning(self) -> None:
        self._epochs = Epochs(self._cluster.settings.routing)
        self._planner = Planner(self._epochs.policy.slow, self.buffer.wake, self._on_planned)
        self._slots = {name: node.slots for name, node in self._cluster.nodes.items()}

    def view(self) -> ClusterView:
        return self._cluster.view(self.backlog.running)

    def forecast(self, ticket: Ticket) -> Quote:
        view, now = self.view(), self.buffer.now()
        return forecast(ticket, self._epochs.visible(self.backlog.waiting, view, now), view, now)

    def check_room(self, ticket: Ticket) -> None:
        """A user who has nothing under way may go a little past the limit, so that another's flood shuts no one out."""
        most = self._cluster.settings.limits.waiting
        slots = sum(node.slots for node in self._cluster.nodes.values())
        if len(self._turns) < most:
            return
        # Tickets that the next epoch will start are not counted as waiting.
        started = sum(turn.done() for turn in self._turns.values())
        unplanned = len(self._turns) - started - len(self.backlog.waiting)
        waiting = len(self._turns) - started - max(min(unplanned, slots - len(self.backlog.running)), 0)
        if waiting >= most + (0 if self._under_way[ticket.owner, ticket.user] else most // 10):
            raise refusals.buffer_full(most, self.backlog.running, self.buffer.now())

    @contextlib.contextmanager
    def holding(self, ticket: Ticket) -> Iterator[asyncio.Future[Turn]]:
        """The one owner of a ticket, and of the slot that it may be given. Leaving frees both."""
        turn = self._turns[ticket.id] = asyncio.get_running_loop().create_future()
        self._under_way[user := (ticket.owner, ticket.user)] += 1
        self.buffer.add(ticket)
        try:
            yield turn
        finally:
            del self._turns[ticket.id]
            self._under_way[user] -= 1
            if not self._under_way[user]:
                del self._under_way[user]
            self.buffer.remove(ticket.id)
            # Until the next epoch, a request that arrives must not take this slot for busy.
            running = [placement for placement in self.backlog.running if placement.ticket_id != ticket.id]
            self.backlog = Backlog(self.backlog.waiting, running)

    @contextlib.asynccontextmanager
    async def preemptible(self, ticket_id: str) -> AsyncIterator[None]:
        """The block ends early, and quietly, if a plan gives the ticket's slot to another."""
        scope = asyncio.timeout(None)
        try:
            async with scope:
                self._preemptible[ticket_id] = scope
                self.buffer.wake()
                yield
        except TimeoutError:
            if not scope.expired():
                raise
        finally:
            self._preemptible.pop(ticket_id, None)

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
            now = self.buffer.now()
            await self.buffer.changed(self._epochs.next_at(self.backlog.waiting, self.view(), now) - now)

    async def _epoch(self) -> None:
        self.backlog = await self.buffer.read()
        # Another process on the same buffer may have placed a ticket of ours.
        self._deliver(self.backlog.running)
        view, now = self.view(), self.buffer.now()
        if placements := self._planner.plan(self._epochs.due(self.backlog.waiting, view, now), view, now):
            await self._start(placements)
        self._sweep()

    async def _start(self, placements: Sequence[Placement]) -> None:
        for ticket_id in [ticket_id for placement in placements for ticket_id in placement.displaces]:
            if (scope := self._preemptible.pop(ticket_id, None)) is not None:
                scope.reschedule(0)
        if not (ready := [placement for placement in placements if not placement.displaces]):
            return
        started = await self.buffer.commit(ready, self._slots)
        ids = {placement.ticket_id for placement in started}
        self.backlog = Backlog([t for t in self.backlog.waiting if t.id not in ids], [*self.backlog.running, *started])
        self._cluster.history.observe(self.backlog.running, self.buffer.now())
        self._deliver(started)

    def _sweep(self) -> None:
        for quote in self._epochs.sweep(self.backlog.waiting, self.view(), self.buffer.now()):
            late = (quote.rejection() == Rejection.DEADLINE).any()
            self._end_waits([quote.ticket.id], refusals.too_late(quote) if late else None)

    def _deliver(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            if (turn := self._turns.get(placement.ticket_id)) and not turn.done():
                turn.set_result(placement)

    def _end_waits(self, ticket_ids: Iterable[str], reason: RequestError | None) -> None:
        for ticket_id in ticket_ids:
            if (turn := self._turns.get(ticket_id)) and not turn.done():
                self.buffer.remove(ticket_id)
                turn.set_result(reason)
