"""The lane of chats and completions, whose epochs follow the routing policy."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator, Sequence

from lmedge_proxy.dispatch.lane import Lane
from lmedge_proxy.dispatch.planner import Planner
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.metrics.decisions import DecisionMetrics
from lmedge_router.buffer.interface import EpochBuffer
from lmedge_router.costing.assessment import Assessment, Rejection
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.remaining import load_alone
from lmedge_router.deferrals import deferral_reasons
from lmedge_router.epochs import Epochs
from lmedge_router.plan import forecast
from lmedge_router.state.cluster import Cluster, ClusterView
from lmedge_router.ticket import Placement, Ticket


class Scheduler(Lane):
    def __init__(self, cluster: Cluster, buffer: EpochBuffer, metrics: DecisionMetrics) -> None:
        super().__init__(cluster, buffer)
        self.assessed: Assessment | None = None
        self.has_unmeasured = asyncio.Event()  # is set by each epoch in which some node's speed is not known
        self._metrics = metrics
        self._preemptible: dict[str, asyncio.Timeout] = {}
        self.reconfigure()

    def reconfigure(self) -> None:
        """A plan that is still being solved is dropped."""
        self._epochs = Epochs(self._cluster.settings.routing)
        self._planner = Planner(self._epochs.policy.slow, self.buffer.wake, self._metrics.planning)
        super().reconfigure()

    def view(self) -> ClusterView:
        running = self.backlog.running
        if self._abandoned:
            running = [load_alone(each) if each.ticket_id in self._abandoned else each for each in running]
        return self._cluster.view(running)

    def forecast(self, ticket: Ticket) -> CostEstimate:
        view, now = self.view(), self.buffer.now()
        return forecast(ticket, self._epochs.visible(self.backlog.waiting, view, now), view, now)

    def outlook(self) -> Iterator[CostEstimate]:
        """The head of the queue, in the policy's order."""
        view, now = self.view(), self.buffer.now()
        return self._epochs.policy.estimates(self._epochs.visible(self.backlog.waiting, view, now), view, now)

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

    @property
    def _slots(self) -> dict[str, int]:
        return self._cluster.view().candidates.slots_by_name

    def _next_at(self, now: float) -> float:
        return self._epochs.next_at(self.backlog.waiting, self.view(), now)

    async def _plan(self) -> None:
        view, now = self.view(), self.buffer.now()
        due = self._epochs.due(self._worth_planning(), view, now)
        if placements := self._planner.plan(due, view, now, self.assessed):
            await self._start(placements)
        if not view.candidates.measured.all():
            self.has_unmeasured.set()
        self._sweep()
        self._count_deferrals()

    def _worth_planning(self) -> Sequence[Ticket]:
        """Any replica may place any ticket, but one with no request of its own at stake leaves that to the others."""
        waiting = self.backlog.waiting
        return waiting if self._preemptible or any(ticket.id in self._turns for ticket in waiting) else ()

    async def _start(self, placements: Sequence[Placement]) -> None:
        for ticket_id in [ticket_id for placement in placements for ticket_id in placement.displaces]:
            if (scope := self._preemptible.pop(ticket_id, None)) is not None:
                scope.reschedule(0)
        if ready := [placement for placement in placements if not placement.displaces]:
            await self._commit(ready)
            self._cluster.history.observe(self.backlog.running, self.buffer.now())

    def _sweep(self) -> None:
        for estimate in self._epochs.sweep(self._worth_planning(), self.view(), self.buffer.now()):
            late = (estimate.rejection() == Rejection.DEADLINE).any()
            self._end_waits([estimate.ticket.id], refusals.too_late(estimate) if late else None)

    def _count_deferrals(self) -> None:
        if self._new and (deferred := [ticket for ticket in self.backlog.waiting if ticket.id in self._new]):
            self._new.difference_update(ticket.id for ticket in deferred)
            at_once = not (self._epochs.fixed or self._epochs.policy.slow)
            for reason in deferral_reasons(deferred, self.view(), self.buffer.now(), at_once):
                self._metrics.deferred(reason)
