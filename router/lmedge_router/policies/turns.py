"""An epoch's tickets, assessed and in order."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lmedge_router.costing.assessment import Assessment, in_batches
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.policies.order import order
from lmedge_router.state.candidates import Flags, Floats
from lmedge_router.ticket import Ticket

# How far down the queue a plan looks.
HORIZON = 64

SharesCached = Callable[[Ticket], dict[int, float]]


class Turns:
    def __init__(
        self, tickets: Sequence[Ticket], occupancy: Occupancy, shares_cached: SharesCached, known: Assessment | None
    ) -> None:
        cluster, residency = occupancy.cluster, occupancy.residency
        batches = list(in_batches(tickets, cluster, residency.window, known))
        self._batches = batches
        self._turns: Sequence[int] = range(len(tickets))
        # How many of the next tickets are expected to want the node.
        self.behind: Floats | None = None
        if len(tickets) < 2 or not self.usable.any():
            return

        swap_s = cluster.candidates.load_s + residency.eviction_s
        least, swaps, shares = zip(*(_summary(batch, swap_s, shares_cached) for batch in batches), strict=True)
        turns = order(tickets, np.concatenate(least).tolist(), np.concatenate(swaps).tolist(), cluster, occupancy.now)
        self._turns, self.usable = turns, self.usable[turns]
        # Only chats are counted, since delaying background work does no harm.
        chats = np.array([ticket.priority == "interactive" for ticket in tickets])
        so_far = (np.concatenate(shares) * chats[:, None])[turns].cumsum(axis=0)
        self.behind = so_far.take(np.arange(len(turns)) + HORIZON, axis=0, mode="clip") - so_far

    @cached_property
    def usable(self) -> Flags:
        """Whether the ticket of each turn may use each node."""
        return np.concatenate([_usable(batch) for batch in self._batches])

    @cached_property
    def has_loaded_work(self) -> Flags:
        """Whether some background ticket could run on each node with no load."""
        candidates = self._batches[0].candidates
        found = np.zeros(len(candidates.nodes), dtype=bool)
        for batch in self._batches:
            background = np.array([ticket.priority == "background" for ticket in batch.tickets])
            found[candidates.node[(batch.allowed & ~batch.load)[background].any(axis=0)]] = True
        return found

    def __getitem__(self, turn: int) -> tuple[Assessment, int]:
        batch, i = divmod(self._turns[turn], len(self._batches[0].tickets))
        return self._batches[batch], i


def _usable(batch: Assessment) -> Flags:
    candidates, by_row = batch.candidates, batch.allowed
    if any(ticket.max_theta for ticket in batch.tickets):
        by_row = np.where([[ticket.max_theta > 0] for ticket in batch.tickets], batch.able, batch.allowed)
    usable = np.zeros((len(by_row), len(candidates.nodes)), dtype=bool)
    if candidates.pairs:
        usable[:, candidates.with_rows] = np.logical_or.reduceat(by_row, candidates.first_rows, axis=1)
    return usable


def _summary(batch: Assessment, swap_s: Floats, shares_cached: SharesCached) -> tuple[Floats, Floats, Floats]:
    """Each ticket's least cost, the part of that for loading, and its chance of each node, which goes by speed."""
    candidates, count = batch.candidates, len(batch.tickets)
    rows = np.flatnonzero(batch.allowed.any(axis=0))
    shares = np.zeros((count, len(candidates.nodes)))
    if not rows.size:
        return np.zeros(count), np.zeros(count), shares
    run_s = np.where(batch.allowed[:, rows], batch.run_s[:, rows], np.inf)
    nodes, starts = np.unique(candidates.node[rows], return_index=True)
    shares[:, nodes] = 1 / np.minimum.reduceat(run_s, starts, axis=1)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    swaps = batch.load[:, rows] * swap_s[rows]
    costs = run_s + swaps
    for i, ticket in enumerate(batch.tickets):
        for row, share in shares_cached(ticket).items():
            if batch.allowed[i, row] and not batch.load[i, row]:
                costs[i, rows.searchsorted(row)] -= share * batch.prefill_s[i, row]
    cheapest = np.arange(count), costs.argmin(axis=1)
    possible = batch.allowed.any(axis=1)
    return np.where(possible, costs[cheapest], 0), swaps[cheapest] * possible, shares
