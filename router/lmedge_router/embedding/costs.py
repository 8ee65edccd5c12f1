"""What one piece of a batch would cost on each node that lists its tag."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lmedge_predictors.priors import PREFILL_RATE
from lmedge_predictors.tag import Tag
from lmedge_router.embedding.windows import Window, is_loaded, memory_bytes, window_for
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.node import Node
from lmedge_router.ticket import Cost, Prediction, ScoredCandidate, Ticket

# A node never measured gets work only if it looks faster than every other.
_LEAD = 2.0


class Ahead(NamedTuple):
    """The work that a node has before a ticket."""

    wait_s: float = 0.0
    weights: str | None = None  # loaded once that is done


class PieceEstimate(NamedTuple):
    node: Node
    tag: Tag
    window: Window
    cold: bool
    wait_s: float
    load_s: float
    embed_s: float
    network_s: float
    rejected: str | None

    @property
    def total_s(self) -> float:
        return self.wait_s + self.load_s + self.embed_s + self.network_s

    def scored(self, busy: bool) -> ScoredCandidate:
        node, tag, window = self.node, self.tag, self.window.tokens
        cores, needed_bytes = node.footprint.demand(tag).compute_cores, memory_bytes(node, tag, window)
        parts_s = (self.wait_s, self.load_s, self.embed_s, 0.0, self.network_s, self.total_s)
        return ScoredCandidate(
            node=node.name,
            model=tag.name,
            # Every node gives the same vectors, so none is less accurate.
            predictions=Prediction(round(self.total_s - self.wait_s, 6), 1.0, round(cores, 2), round(needed_bytes), 0),
            cost=Cost(*(round(part_s, 6) for part_s in parts_s)),
            window=window,
            rejected=self.rejected,
            blocked="another batch is running" if busy else None,
        )


def piece_estimates(ticket: Ticket, nodes: Iterable[Node], ahead: Mapping[str, Ahead]) -> list[PieceEstimate]:
    """The soonest first, and the rejected last."""
    key, tokens = ticket.predictions.tags[0], ticket.predictions.prompt_tokens[0]
    listed = [(node, node.tags[key]) for node in nodes if key in node.tags and ticket.node in (None, node.name)]
    rates = [node.embedding.tokens_s(tag, tokens) for node, tag in listed]
    best_tokens_s = max(filter(None, rates), default=0)
    found = []
    for (node, tag), tokens_s in zip(listed, rates, strict=True):
        window, before = window_for(ticket, node, tag), ahead.get(node.name, Ahead())
        cold = not is_loaded(window, node, tag)
        load_s = (node.embedding.load_s(tag) or node.speed.rates(tag).load_s) if cold else 0.0
        found.append(
            PieceEstimate(
                node=node,
                tag=tag,
                window=window,
                cold=cold,
                wait_s=before.wait_s,
                load_s=0.0 if before.weights == tag.weights else load_s,
                embed_s=tokens / (tokens_s or max(PREFILL_RATE / tag.billions, _LEAD * best_tokens_s)),
                network_s=ticket.prompt_bytes * 8 / ((node.settings.bandwidth_mbps or math.inf) * 1e6),
                rejected=_unable(ticket, node, tag, window),
            )
        )
    return sorted(
        _prefer_working(ticket, found), key=lambda estimate: (estimate.rejected is not None, estimate.total_s)
    )


def _unable(ticket: Ticket, node: Node, tag: Tag, window: Window) -> str | None:
    if tag.digest != ticket.digest:
        return f"has other weights under this name (digest {tag.digest[:12]})"
    if not node.healthy:
        return f"the node is down: it {node.fault}"
    needed_gb = memory_bytes(node, tag, window.tokens) / 1e9
    if needed_gb > (node.settings.memory_gb or math.inf):
        return f"needs {needed_gb:.1f} GB of memory, and the node has {node.settings.memory_gb:g}"
    return None


def _prefer_working(ticket: Ticket, found: list[PieceEstimate]) -> list[PieceEstimate]:
    """A node that has failed is used only where there is no better one."""
    failures = [
        (
            estimate.node.name in ticket.avoid,
            estimate.node.breaker.reason(WHOLE_NODE) or estimate.node.breaker.reason(estimate.tag.key) or "",
        )
        for estimate in found
    ]
    ranks = [(failed, bool(tripped)) for failed, tripped in failures]
    least = min((rank for rank, estimate in zip(ranks, found, strict=True) if not estimate.rejected), default=None)
    return [
        estimate
        if estimate.rejected or rank == least
        else estimate._replace(
            rejected="the node has failed this request" if failed else f"benched: the node {tripped}"
        )
        for estimate, rank, (failed, tripped) in zip(found, ranks, failures, strict=True)
    ]
