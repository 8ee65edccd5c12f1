"""The paper's binary integer linear program: serve as many tickets as possible, in the least total time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmedge_router.costing.assessment import Assessment, in_batches
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.costing.scoring import placement
from lmedge_router.policies.paper import Paper, paper_time_s
from lmedge_router.policies.program import Choice, best_choices
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket

# The solver's time limit does not cover writing the program down, so a larger one than this is not begun.
_CHOICES_PER_S = 20_000


class Solved(NamedTuple):
    placements: list[Placement]
    proved: bool  # to be the best plan; otherwise it is the heuristic's, or the solver's best so far


class Bilp(Paper):
    slow = True

    def plan(
        self, tickets: Sequence[Ticket], cluster: ClusterView, now: float, known: Assessment | None = None
    ) -> list[Placement]:
        return solve(tickets, cluster, now).placements


def solve(tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Solved:
    occupancy = Occupancy(cluster, now, cluster.running, per_request=True)
    batches = in_batches(tickets, cluster, occupancy.residency.window)
    turns = [(batch, i) for batch in batches for i in range(len(batch.tickets))]
    limits, limit_s = _limits(occupancy), cluster.routing.solver_s
    choices: list[Choice] = []
    for ticket, (batch, i) in enumerate(turns):
        choices += _choices(ticket, CostEstimate(batch, i, occupancy), limits)
        if len(choices) > _CHOICES_PER_S * limit_s:
            return Solved(Paper().plan(tickets, cluster, now), False)
    chosen, proved = best_choices(choices, limits.tolist(), limit_s)
    placements = _placements(chosen, turns, occupancy)
    if proved and len(placements) == len(chosen):
        return Solved(placements, True)
    return Solved(min(placements, Paper().plan(tickets, cluster, now), key=objective), False)


def objective(placements: Sequence[Placement]) -> tuple[int, float]:
    """A lower value is a better plan. The time is the paper's, which leaves out loads."""
    return -len(placements), sum(p.chosen.predictions.time_s - p.chosen.cost.load_s for p in placements)


def _limits(occupancy: Occupancy) -> np.ndarray:
    """A row for each node: its free slots, memory, cores and transfer."""
    candidates, epoch_s = occupancy.cluster.candidates, occupancy.cluster.routing.epoch_s
    limits = np.column_stack(
        [candidates.slots, candidates.memory_bytes, candidates.cores, candidates.bandwidth_bytes_s * epoch_s]
    )
    return limits - [occupancy.taken_from(node) for node in range(len(limits))] if len(limits) else limits


def _choices(ticket: int, estimate: CostEstimate, limits: np.ndarray) -> list[Choice]:
    rows = np.flatnonzero(estimate.ready)
    nodes = estimate.candidates.node[rows]
    wanted = (estimate.memory_bytes, estimate.candidates.compute_cores, estimate.assessment.transfer_bytes[estimate.i])
    # A request that is ready yet over a limit is alone on an idle node, and takes all of it.
    takes = np.minimum(np.column_stack([np.ones(len(rows)), *(amount[rows] for amount in wanted)]), limits[nodes])
    columns = (rows, nodes, paper_time_s(estimate)[rows], takes)
    return [Choice(ticket, *values) for values in zip(*(column.tolist() for column in columns), strict=True)]


def _placements(
    chosen: Sequence[Choice], turns: Sequence[tuple[Assessment, int]], occupancy: Occupancy
) -> list[Placement]:
    """The program knows nothing of windows. The largest goes first, so that the others can share its load."""
    by_node: dict[int, list[Choice]] = defaultdict(list)
    for choice in chosen:
        by_node[choice.node].append(choice)
    placements = []
    for choices in by_node.values():
        for choice in sorted(choices, key=lambda c: -turns[c.ticket][0].windows.keep_at[turns[c.ticket][1], c.row]):
            estimate = CostEstimate(*turns[choice.ticket], occupancy)
            estimate.rank = Paper().rank(estimate)
            if estimate.ready[choice.row]:
                placements.append(placement(estimate, choice.row))
                occupancy.start(placements[-1])
    return placements
