"""When to plan, and which tickets. The proxy and the simulator both ask here, each with its own clock."""

import math
from collections.abc import Iterator, Sequence

from lmedge_config.schema import Routing
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.remaining import SOONEST_LOOK_S, remaining_s
from lmedge_router.plan import POLICIES, hopeless
from lmedge_router.shortlist import Shortlist
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket


class Epochs:
    def __init__(self, routing: Routing) -> None:
        self.policy = POLICIES[routing.policy]
        self.fixed = routing.epochs == "fixed" if routing.epochs else self.policy.fixed_epochs
        self._epoch_s = routing.epoch_s
        self._shortlist = Shortlist()
        self._ends_at: float | None = None
        self._next_sweep = 0.0
        self._deadlines: set[str] = set()

    def due(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> Sequence[Ticket]:
        """The tickets to plan now. To be asked after every event, and at `next_at`."""
        cluster.history.observe(cluster.running, now)
        if self.fixed:
            ends_at, self._ends_at = self._ends_at, self._boundary_after(now) if waiting else None
            if ends_at is None or now < ends_at:
                return ()
        return self.visible(waiting, cluster, now)

    def visible(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> Sequence[Ticket]:
        return self._shortlist.of(waiting, cluster, now) if self.policy.looks_ahead else waiting

    def next_at(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> float:
        """When to ask again if nothing happens."""
        if self.fixed:
            return self._ends_at or self._boundary_after(now)
        if not (self.policy.looks_ahead and waiting and cluster.running):
            return now + self._epoch_s
        # A ticket may be waiting for a busy node whose answer runs far past its prediction, so the plan is made again.
        first_end_s = min(remaining_s(each, now, each.decode_tokens_s) for each in cluster.running)
        return now + min(max(first_end_s, SOONEST_LOOK_S), self._epoch_s)

    def sweep(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[CostEstimate]:
        """The tickets that waiting cannot help. To be asked after each epoch, with its placements running.

        A deadline is checked at once. Otherwise it takes something newly learned, such as a model's true size,
        to leave a ticket no candidate, so the check is rare.
        """
        known, self._deadlines = self._deadlines, {ticket.id for ticket in waiting if ticket.deadline is not None}
        if waiting and (self._deadlines - known or now >= self._next_sweep or not (cluster.running or self.fixed)):
            self._next_sweep = now + self._epoch_s
            visible = self.visible(waiting, cluster, now)
            unchecked = self._deadlines - known - {ticket.id for ticket in visible}
            yield from hopeless([*visible, *(ticket for ticket in waiting if ticket.id in unchecked)], cluster, now)

    def _boundary_after(self, now: float) -> float:
        boundary = (math.floor(now / self._epoch_s) + 1) * self._epoch_s
        return boundary if boundary > now else boundary + self._epoch_s
