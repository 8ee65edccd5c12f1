"""Which candidates a batch of tickets may use, and how long each would take with the node to itself.

Nothing here depends on the order in which tickets are placed, so it is worked out once an epoch.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lmedge_router.costing.demands import Demands
from lmedge_router.costing.windows import choose_windows
from lmedge_router.state.candidates import Candidates, Flags, Floats
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

# A tag slower than this on every node does not set the accuracy floor while a quicker one exists.
PRACTICAL_S = 180.0
# Arrays of this many entries stay in the processor's cache.
_BATCH_CELLS = 30_000


class Rejection(IntEnum):
    """Why a candidate is ruled out. Where several reasons apply, the first is the one reported."""

    NONE = 0
    NOT_ASKED = auto()
    TOOLS = auto()
    VISION = auto()
    THINKING = auto()
    INSERT = auto()
    DRAINED = auto()
    NODE_DOWN = auto()
    MEMORY = auto()
    CONTEXT = auto()
    FAILED_TO_LOAD = auto()
    FAILED_HERE = auto()
    ROUND_TRIP = auto()
    BENCHED = auto()  # its circuit breaker is open. Each name is a label and a stored key, so this one stays.
    MEMORY_IN_USE = auto()
    AVOIDED = auto()
    NOT_PREFERRED = auto()
    ACCURACY = auto()
    TINY = auto()
    UNLOADED = auto()
    DEADLINE = auto()


class Assessment:
    """Arrays with a row for each ticket and a column for each candidate."""

    def __init__(self, tickets: Sequence[Ticket], cluster: ClusterView, resident_window: Floats) -> None:
        self.tickets, self.cluster = tickets, cluster
        self._basis = cluster.candidates.version, resident_window.tobytes()
        self.candidates = candidates = cluster.candidates
        self.demands = demands = Demands(tickets, candidates)
        self.windows = windows = choose_windows(demands, candidates, resident_window, cluster.routing.max_context)
        self.accuracy = demands.by_row(demands.accuracy)
        self.prefill_s = demands.by_row(demands.prompt_tokens * demands.time_factor) / candidates.prefill_tokens_s
        mean_tokens = demands.answer_tokens * demands.mean_factor
        self.decode_s = demands.by_row(mean_tokens * demands.time_factor) / candidates.decode_tokens_s
        self.run_s = self.prefill_s + self.decode_s
        self.load = resident_window < windows.keep_at

        listed_bytes = candidates.fixed_bytes + candidates.bytes_per_token * windows.fresh
        self.fresh_bytes = listed_bytes * demands.by_row(demands.memory_factor)
        self.failed_to_load = self._too_large = np.zeros(self.load.shape, dtype=bool)
        if _any_known(candidates.too_large_bytes):
            self.failed_to_load = self.load & (listed_bytes >= candidates.too_large_bytes[candidates.node])
        if candidates.has_memory_limits:
            self._too_large = self.fresh_bytes > candidates.memory_bytes[candidates.node]
        # These candidates fit only with the window that they have now, so they must not be loaded again.
        self.no_reload = self._too_large
        if np.count_nonzero(oversized := windows.largest > windows.ceiling):
            self.no_reload = self._too_large | (oversized & (windows.needed > windows.ceiling))

        self.allowed: Flags = self.accuracy >= 0
        self._reasons: list[tuple[Rejection, Flags]] = [(Rejection.NOT_ASKED, self.allowed)]
        self._reject_the_unable()
        self._follow_the_settings()
        counts = self.able = self.allowed
        if np.count_nonzero(slow := self.run_s > PRACTICAL_S):
            counts = _unless_none(counts, ~slow)
        self.best: Floats = np.maximum.reduce(self.accuracy * counts, axis=1, initial=0)
        self.floor: Floats = (1 - demands.theta[:, 0]) * self.best
        self._keep(self.accuracy >= self.floor[:, None], Rejection.ACCURACY)

    @cached_property
    def transfer_bytes(self) -> Floats:
        return self.demands.by_row(self.demands.transfer_bytes)

    @cached_property
    def network_s(self) -> Floats:
        if not _any_known(self.candidates.bandwidth_bytes_s):
            return np.zeros(self.load.shape)
        network_s: Floats = self.transfer_bytes / self.candidates.bandwidth_bytes_s[self.candidates.node]
        return network_s

    @property
    def has_loadable(self) -> bool:
        """Whether some allowed candidate is smaller than any load that has lately failed on its node."""
        return bool((self.allowed & ~self.failed_to_load).any())

    def holds_for(self, tickets: Sequence[Ticket], cluster: ClusterView, resident_window: Floats) -> bool:
        return (
            len(tickets) == len(self.tickets) == 1
            and tickets[0] is self.tickets[0]
            and cluster.candidates is self.candidates
            and cluster.routing is self.cluster.routing
            and self._basis == (cluster.candidates.version, resident_window.tobytes())
        )

    def rejection(self, i: int) -> NDArray[np.int8]:
        codes = np.zeros(len(self.candidates.pairs), dtype=np.int8)
        for reason, left in reversed(self._reasons):
            codes[~left[i]] = reason.value
        return codes

    def _reject_the_unable(self) -> None:
        candidates, demands, windows, tickets = self.candidates, self.demands, self.windows, self.tickets
        for i, ticket in enumerate(tickets):
            if ticket.node:
                self.allowed[i] &= candidates.node == candidates.node_index.get(ticket.node, -1)
        for name, needed in demands.needs.items():
            self._keep(~needed | candidates.can[name], Rejection[name.upper()])
        if np.count_nonzero(candidates.usable) < candidates.usable.size:
            self._keep(~candidates.drained, Rejection.DRAINED)
            self._keep(candidates.usable, Rejection.NODE_DOWN)
        if candidates.has_memory_limits:
            self._keep(~(self.load & self._too_large), Rejection.MEMORY)
        self._keep(demands.least_tokens < windows.largest, Rejection.CONTEXT)
        # A server that may cut a prompt in silence gets no benefit of the doubt about its length.
        if candidates.has_truncating:
            fits = demands.by_row(demands.prompt_tokens) < windows.largest
            self._keep(fits | ~candidates.truncates, Rejection.CONTEXT)
        if np.count_nonzero(self.failed_to_load):
            self._keep(~(self.failed_to_load & candidates.surely_too_large[candidates.node]), Rejection.FAILED_TO_LOAD)
            self._prefer(~self.failed_to_load, Rejection.FAILED_TO_LOAD)
        for name, wished in demands.wishes.items():
            self._prefer(~wished | candidates.can[name], Rejection[name.upper()])
        if any(ticket.avoid for ticket in tickets):
            untried = np.array([[node.name not in ticket.avoid for node in candidates.nodes] for ticket in tickets])
            self._prefer(untried.take(candidates.node, axis=1), Rejection.FAILED_HERE)
        if any(ticket.tag for ticket in tickets):
            called = np.array([[candidates.tag_index.get(ticket.tag or "", -1)] for ticket in tickets])
            self._prefer(candidates.tag == called, Rejection.ROUND_TRIP)
        for tripped in (candidates.node_tripped, candidates.tag_tripped):
            if np.count_nonzero(tripped):
                self._prefer(~tripped, Rejection.BENCHED)
        # A window that the answer may outgrow will do only when there is no other.
        self._prefer(windows.needed <= windows.largest, Rejection.CONTEXT)
        # A reading of free memory soon goes stale, so a ticket with no other candidate may still try the load.
        if _any_known(candidates.available_bytes):
            short = self.load & (self.fresh_bytes > candidates.available_bytes[candidates.node])
            self._prefer(~short, Rejection.MEMORY_IN_USE)

    def _follow_the_settings(self) -> None:
        if any(avoided := [ticket.avoided_tags for ticket in self.tickets]):
            self._prefer(~self._rows_of(avoided), Rejection.AVOIDED)
        if any(preferred := [ticket.preferred_tags for ticket in self.tickets]):
            self._prefer(self._rows_of(preferred), Rejection.NOT_PREFERRED)

    def _rows_of(self, tags: Sequence[frozenset[str]]) -> Flags:
        by_tag = np.array([[key in own for key in self.candidates.tag_index] for own in tags], dtype=bool)
        return by_tag.take(self.candidates.tag, axis=1)

    def _keep(self, kept: Flags, otherwise: Rejection) -> None:
        if np.count_nonzero(kept) < kept.size:
            self.allowed = self.allowed & kept
            self._reasons.append((otherwise, self.allowed))

    def _prefer(self, kept: Flags, otherwise: Rejection) -> None:
        """Works as `_keep` does, except that a ticket which would have no candidate left keeps those that it has."""
        if np.count_nonzero(kept) < kept.size:
            self._keep(_unless_none(self.allowed, kept), otherwise)


def _unless_none(allowed: Flags, kept: Flags) -> Flags:
    both = allowed & kept
    left: Flags = both | (allowed & ~both.any(axis=1, keepdims=True))
    return left


def _any_known(limits: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(limits)))


def surely_allows(ticket: Ticket, candidates: Candidates) -> bool:
    """Whether an assessment is bound to leave the ticket some candidate. False means only that it takes one to tell.

    It looks for a candidate that no `_keep` could rule out, since a `_prefer` and the accuracy floor always leave one.
    """
    if ticket.needs or ticket.node:
        return False
    for key in ticket.predictions.tags:
        for row in candidates.rows_of_tag.get(key, ()):
            node = candidates.node.item(row)
            if (
                candidates.usable.item(row)
                and ticket.least_tokens < candidates.default_window.item(row)
                and not (candidates.truncates.item(row) or candidates.surely_too_large.item(node))
                and candidates.memory_bytes.item(node) == np.inf
            ):
                return True
    return False


def in_batches(
    tickets: Sequence[Ticket], cluster: ClusterView, resident_window: Floats, known: Assessment | None = None
) -> Iterator[Assessment]:
    """Every batch is assessed against the windows resident now, even if tickets are placed before it is read."""
    if known and known.holds_for(tickets, cluster, resident_window):
        return iter([known])
    resident_window = resident_window.copy()
    size = 1 + _BATCH_CELLS // max(len(resident_window), 64)
    return (Assessment(tickets[i : i + size], cluster, resident_window) for i in range(0, len(tickets), size))
