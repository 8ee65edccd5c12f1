"""The base of every baseline policy: tickets go in some order, and each takes its first choice if that is free."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

from lmedge_router.costing.assessment import Assessment, in_batches
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.costing.scoring import placement
from lmedge_router.policies.interface import Policy
from lmedge_router.state.candidates import Floats
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket

# Added to a rank, it puts a candidate behind all that lack it.
BEHIND = 1e9


class Greedy(Policy):
    per_request: ClassVar[bool] = False

    @abstractmethod
    def rank(self, estimate: CostEstimate) -> Floats:
        """The candidate with the lowest rank is the first choice."""

    def order(self, batches: Iterable[Assessment]) -> Iterable[tuple[Assessment, int]]:
        """The batches come in order of arrival."""
        return ((batch, i) for batch in batches for i in range(len(batch.tickets)))

    def plan(
        self, tickets: Sequence[Ticket], cluster: ClusterView, now: float, known: Assessment | None = None
    ) -> list[Placement]:
        occupancy = Occupancy(cluster, now, cluster.running, self.per_request)
        placements: list[Placement] = []
        if not (has_slot := ~occupancy.full & cluster.candidates.usable).any():
            return placements
        by_arrival = sorted(tickets, key=lambda ticket: ticket.arrival)
        for batch, i in self.order(in_batches(by_arrival, cluster, occupancy.residency.window, known)):
            if not ((batch.able if batch.tickets[i].max_theta else batch.allowed)[i] & has_slot).any():
                continue
            estimate = self._estimate(batch, i, occupancy)
            if (row := estimate.first_choice()) is not None and not estimate.blocked[row]:
                placements.append(placement(estimate, row))
                occupancy.start(placements[-1])
                if not (has_slot := has_slot & ~occupancy.full).any():
                    break
        return placements

    def estimates(self, tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[CostEstimate]:
        occupancy = Occupancy(cluster, now, cluster.running, self.per_request)
        for batch in in_batches(tickets, cluster, occupancy.residency.window):
            for i in range(len(batch.tickets)):
                yield self._estimate(batch, i, occupancy)

    def _estimate(self, batch: Assessment, i: int, occupancy: Occupancy) -> CostEstimate:
        estimate = CostEstimate(batch, i, occupancy)
        estimate.rank = self.rank(estimate)
        return estimate
