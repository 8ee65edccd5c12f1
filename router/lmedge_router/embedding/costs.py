"""What one piece of a batch would cost on each node that lists its tag."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from lmedge_predictors.priors import PREFILL_RATE
from lmedge_predictors.tag import Tag
from lmedge_router.costing.scoring import FAILED_HERE, breaker_open
from lmedge_router.embedding.windows import Window, is_loaded, window_for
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
        cores, needed_bytes = node.footprint.demand(tag).compute_cores, node.memory_bytes(tag, window)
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
    """One estimate for each node that lists the ticket's tag: the soonest first, and the rejected last."""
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
    return sorted(_prefer_working(ticket, found), key=lambda each: (each.rejected is not None, each.total_s))


def _unable(ticket: Ticket, node: Node, tag: Tag, window: Window) -> str | None:
    if not node.holds(tag.key, ticket.digest):
        return f"has other weights under this name (digest {tag.digest[:12]})"
    if not node.usable:
        return node.why_unusable
    if window.is_fixed and window.tokens < ticket.min_window:
        return f"its window is fixed at {window.tokens} tokens"
    needed_gb = node.memory_bytes(tag, window.tokens) / 1e9
    if needed_gb > (node.settings.memory_gb or math.inf):
        return f"needs {needed_gb:.1f} GB of memory, and the node has {node.settings.memory_gb:g}"
    return None


def _prefer_working(ticket: Ticket, found: list[PieceEstimate]) -> Iterator[PieceEstimate]:
    """A node that has failed is used only where there is no better one."""
    ranks = [(each.node.name in ticket.avoid, bool(each.node.breaker.reason_for(each.tag.key))) for each in found]
    least = min((rank for rank, each in zip(ranks, found, strict=True) if not each.rejected), default=None)
    for each, rank in zip(found, ranks, strict=True):
        reason = FAILED_HERE if rank[0] else breaker_open(each.node, each.tag)
        yield each if each.rejected or rank == least else each._replace(rejected=reason)
