"""One epoch's decision: the paper's heuristic (Algorithm 1).

Tickets go in order of their least predicted time. Each takes the quickest candidate that is within its
accuracy tolerance and has a slot, compute, memory and bandwidth left, or else is deferred.

Nothing here does I/O, reads a clock or changes its arguments.
"""

from collections.abc import Sequence

import numpy as np

from lmedge_config.schema import Routing
from lmedge_router.assessment import Assessment
from lmedge_router.cluster import ClusterView
from lmedge_router.occupancy import Occupancy
from lmedge_router.ticket import Placement, Ticket
from lmedge_router.verdicts import ranked_rows, verdict

# Seconds of predicted time that a ticket is forgiven for each second that it has waited.
_AGEING = 0.1
_RIVALS_KEPT = 7


def plan(tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> list[Placement]:
    """The placements to dispatch now. A ticket without one is deferred to the next epoch."""
    candidates = cluster.candidates
    occupancy = Occupancy(cluster, now)
    has_slot = ~occupancy.full[candidates.node]
    if not tickets or not (has_slot & candidates.healthy).any():
        return []
    batch = Assessment(tickets, cluster, occupancy, now)
    least_s = np.min(batch.time_s, axis=1, where=batch.allowed, initial=np.inf).tolist()
    ready, open_rows = batch.ready, batch.allowed & has_slot
    hopeful = np.flatnonzero(open_rows.any(axis=1)).tolist()
    hopeful.sort(key=lambda i: _turn(tickets[i], least_s[i], cluster.routing, now))

    placements = []
    for i in hopeful:
        ticket, overdue = tickets[i], _is_overdue(tickets[i], cluster.routing, now)
        if not ((open_rows[i] if overdue else ready[i]) & has_slot).any():
            continue
        # The tickets placed before this one have changed what it would cost.
        current = batch if len(tickets) == 1 else Assessment([ticket], cluster, occupancy, now)
        if current.ready.any():
            placements.append(_placement(ticket, current, now))
            occupancy.take(placements[-1])
        elif overdue and current.allowed.any():
            # It needs a node to drain, as for a reload, which steady traffic would never let happen.
            occupancy.reserve(candidates.node[ranked_rows(current)[0]])
        has_slot = ~occupancy.full[candidates.node]
    return placements


def assess(ticket: Ticket, cluster: ClusterView, now: float) -> Assessment:
    """How the candidates stand for a ticket that is planned alone."""
    return Assessment([ticket], cluster, Occupancy(cluster, now), now)


def hopeless(tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> list[Ticket]:
    """The tickets for which waiting cannot help, because every candidate has come to be ruled out."""
    allowed = Assessment(tickets, cluster, Occupancy(cluster, now), now).allowed
    return [tickets[i] for i in np.flatnonzero(~allowed.any(axis=1)).tolist()]


def _is_overdue(ticket: Ticket, routing: Routing, now: float) -> bool:
    return now - ticket.arrival > routing.max_wait_s / 2


def _turn(ticket: Ticket, least_s: float, routing: Routing, now: float) -> tuple[int, float, float]:
    if _is_overdue(ticket, routing, now):
        return 0, 0, ticket.arrival
    waited_s = now - ticket.arrival
    return 1 + (ticket.priority == "background"), least_s - _AGEING * waited_s, ticket.arrival


def _placement(ticket: Ticket, assessment: Assessment, now: float) -> Placement:
    rows = ranked_rows(assessment)
    row = rows[0]
    node, tag = assessment.candidates.pairs[row]
    return Placement(
        ticket_id=ticket.id,
        at=now,
        node=node.name,
        tag=tag.key,
        window=int(assessment.windows.size.item(row)),
        pin_window=assessment.windows.pin.item(row),
        cold=assessment.windows.load.item(row),
        other_streams=int(assessment.streams.item(row)),
        transfer_bytes=assessment.demands.transfer_bytes.item(row),
        accuracy_floor=round(assessment.floor.item(0), 6),
        candidates=tuple(verdict(assessment, kept) for kept in _worth_keeping(assessment, rows)),
    )


def _worth_keeping(assessment: Assessment, rows: list[int]) -> list[int]:
    """The chosen row and a few rivals. Each tag's best comes before any tag's second best."""
    if len(rows) <= _RIVALS_KEPT + 1:
        return rows
    runners_up = np.ones(len(rows), dtype=bool)
    runners_up[np.unique(assessment.candidates.tag[rows], return_index=True)[1]] = False
    runners_up[1] = False
    return [rows[i] for i in sorted(np.argsort(runners_up, kind="stable")[: _RIVALS_KEPT + 1])]
