"""Gives each waiting piece the node that would finish it soonest, counting the pieces before it."""

import functools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from lmedge_config.schema import Routing
from lmedge_predictors.priors import PREFILL_RATE
from lmedge_router.costing.remaining import OVERRUN_SHARE, SOONEST_LOOK_S
from lmedge_router.embedding.costs import Ahead, PieceEstimate, piece_estimates
from lmedge_router.embedding.turns import Party, in_turn
from lmedge_router.state.node import Node
from lmedge_router.ticket import CANDIDATES_KEPT, Placement, Ticket

# A batch queues this many pieces beyond one for each node. A node this many times slower than the best helps little.
LOOKAHEAD = 16


def plan_embeddings(
    waiting: Sequence[Ticket],
    running: Sequence[Placement],
    nodes: Mapping[str, Node],
    routing: Routing,
    served: Mapping[Party, float],
    now: float,
) -> list[Placement]:
    """The placements to start now: at most one for each node, and none where a piece is running."""
    ahead = {p.node: _ahead(p, nodes[p.node], now) for p in running if p.node in nodes}
    free = {name for name, node in nodes.items() if node.usable and name not in ahead}
    if not (free and waiting):
        return []
    best_tokens_s = functools.cache(lambda key: fastest_tokens_s(nodes.values(), key))

    def work_s(ticket: Ticket) -> float:
        return ticket.predictions.prompt_tokens[0] / best_tokens_s(ticket.tag)

    placements: list[Placement] = []
    planned: Counter[object] = Counter()
    for ticket in in_turn(waiting, served, work_s, now - routing.max_wait_s / 2):
        planned[alike := (ticket.tag, ticket.node)] += 1
        if planned[alike] > 2 * LOOKAHEAD + len(nodes):
            continue
        ranked = piece_estimates(ticket, nodes.values(), ahead)
        if not ranked or (best := ranked[0]).rejected:
            continue
        if best.node.name in free:
            placements.append(_placement(ticket, ranked, ahead, now))
            free.remove(best.node.name)
            if not free:
                break
        ahead[best.node.name] = Ahead(best.total_s, best.tag.weights)
    return placements


def next_look_at(running: Sequence[Placement], now: float) -> float | None:
    """When to plan again. A ticket may be waiting for a busy node whose piece runs far past its prediction."""
    ends = (now + max(_remaining_s(placement, now), SOONEST_LOOK_S) for placement in running)
    return min(ends, default=None)


def fastest_tokens_s(nodes: Collection[Node], key: str) -> float:
    rates = (node.embedding.tokens_s(node.tags[key]) for node in nodes if key in node.tags)
    return max(filter(None, rates), default=PREFILL_RATE)


def _remaining_s(placement: Placement, now: float) -> float:
    ran_s, time_s = now - placement.at, placement.chosen.predictions.time_s
    return time_s - ran_s if ran_s < time_s else OVERRUN_SHARE * ran_s


def _ahead(placement: Placement, node: Node, now: float) -> Ahead:
    tag = node.tags.get(placement.tag)
    return Ahead(_remaining_s(placement, now), tag.weights if tag else None)


def _placement(ticket: Ticket, ranked: Sequence[PieceEstimate], busy: Collection[str], now: float) -> Placement:
    best = ranked[0]
    return Placement(
        ticket_id=ticket.id,
        at=now,
        node=best.node.name,
        tag=best.tag.key,
        window=best.window.tokens,
        pin_window=best.window.pinned,
        cold=best.cold,
        other_streams=0,
        transfer_bytes=ticket.prompt_bytes,
        accuracy_floor=0.0,
        candidates=tuple(estimate.scored(estimate.node.name in busy) for estimate in ranked[:CANDIDATES_KEPT]),
        prompt_tokens=ticket.predictions.prompt_tokens[0],
        decode_tokens_s=0.0,
        priority=ticket.priority,
        owner=ticket.owner,
        user=ticket.user,
    )
