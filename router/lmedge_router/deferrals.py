"""Why tickets that a plan has left waiting did not start."""

from collections.abc import Iterator, Sequence

import numpy as np

from lmedge_router.costing.assessment import in_batches
from lmedge_router.costing.estimate import Block, CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

# The first means that a free candidate was passed over for a better one, the second that the epoch had not ended.
BETTER_CANDIDATE, EPOCH = "better_candidate", "epoch"
REASONS = (*(block.name.lower() for block in Block), BETTER_CANDIDATE, EPOCH)


def deferral_reasons(tickets: Sequence[Ticket], cluster: ClusterView, now: float, at_once: bool) -> Iterator[str]:
    """`at_once` says that the tickets have been planned. A limit is named only where a slot was free."""
    occupancy = Occupancy(cluster, now, cluster.running)
    if not (cluster.candidates.usable & ~occupancy.full).any():
        yield from [Block.SLOTS.name.lower()] * len(tickets)
        return
    for batch in in_batches(tickets, cluster, occupancy.residency.window):
        for i in range(len(batch.tickets)):
            estimate = CostEstimate(batch, i, occupancy)
            with_slot = np.flatnonzero(estimate.allowed & ~occupancy.full)
            if estimate.ready.any():
                yield BETTER_CANDIDATE if at_once else EPOCH
            else:
                yield (estimate.blocks(int(with_slot[0]))[0] if with_slot.size else Block.SLOTS).name.lower()
