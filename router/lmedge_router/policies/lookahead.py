"""The default policy. Each ticket in turn takes the candidate of least cost, counting those planned before it.

A ticket whose candidate can start now is placed. Any other joins that node's queue for this epoch only: it is
planned afresh in the next, so it takes whichever slot really frees first.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np

from lmedge_router.costing.assessment import Assessment
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.policies.background import BackgroundPrices
from lmedge_router.policies.interface import Policy
from lmedge_router.policies.preemption import Preemption
from lmedge_router.policies.prices import Prices
from lmedge_router.policies.turns import HORIZON, Turns
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket


class Lookahead(Policy):
    looks_ahead = True

    def plan(
        self, tickets: Sequence[Ticket], cluster: ClusterView, now: float, known: Assessment | None = None
    ) -> list[Placement]:
        epoch = _Epoch(cluster, now)
        if tickets and np.count_nonzero(cluster.candidates.usable & ~epoch.occupancy.full):
            for _ in epoch.run(tickets, to_the_end=False, known=known):
                pass
        return epoch.placements

    def estimates(self, tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[CostEstimate]:
        return _Epoch(cluster, now).run(tickets, to_the_end=True, known=None) if tickets else iter(())


class _Epoch:
    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._cluster, self._candidates = cluster, cluster.candidates
        self._preemption = Preemption(cluster, now)
        self.occupancy = Occupancy(cluster, now, self._preemption.staying)
        self.placements: list[Placement] = []

    def run(self, tickets: Sequence[Ticket], to_the_end: bool, known: Assessment | None) -> Iterator[CostEstimate]:
        occupancy, prices = self.occupancy, Prices(self.occupancy)
        prices.surcharge_s = self._preemption.lost_s()
        turns = Turns(tickets, occupancy, self._shares_cached, known)
        background: BackgroundPrices | None = None  # from the first background ticket on, since they all come last
        for turn in range(len(tickets)) if to_the_end or len(tickets) == 1 else self._worth_planning(turns):
            batch, i = turns[turn]
            ticket = batch.tickets[i]
            if ticket.priority == "background" and not background:
                occupancy.add_running(self._preemption.spared())
                background = BackgroundPrices(occupancy, turns, sum(each.priority == "background" for each in tickets))
            estimate = CostEstimate(batch, i, occupancy, self._shares_cached(ticket))
            row = prices.choose(estimate, None if turns.behind is None else turns.behind[turn], background)
            yield estimate
            if row is None or (background and estimate.load[row] and background.out_of_turn(estimate)[row]):
                continue
            if not estimate.blocked[row]:
                self.placements.append(self._preemption.place(estimate, row))
            if turn + 1 < len(tickets):
                self._take(estimate, row)

    def _worth_planning(self, turns: Turns) -> Iterator[int]:
        """Nothing can start after the last ticket that a free slot suits. Past the horizon, the others are
        skipped too: they would only lengthen waits that are long already."""
        is_open, hopeful = None, []
        for turn in range(len(turns.usable)):
            if is_open != self.occupancy.open_nodes:
                is_open = set(self.occupancy.open_nodes)
                hopeful = np.flatnonzero(turns.usable[:, list(is_open)].any(axis=1)).tolist()
            if not hopeful or turn > hopeful[-1]:
                return
            if turn < HORIZON or hopeful[bisect_left(hopeful, turn)] == turn:
                yield turn

    def _take(self, estimate: CostEstimate, row: int) -> None:
        occupancy = self.occupancy
        if not estimate.blocked[row]:
            occupancy.start(self.placements[-1])
            return
        if estimate.load[row]:
            memory_bytes, window = estimate.footprint(row)
            occupancy.residency.load(row, window, False, memory_bytes, set())
        occupancy.queue(row, estimate.wait_s.item(row), estimate.time_s.item(row))

    def _shares_cached(self, ticket: Ticket) -> dict[int, float]:
        conversations, shares = self._cluster.history.conversations, {}
        for prefix in ticket.prefixes:
            for where, outlasts in conversations.holders(prefix.hash):
                row = self._candidates.row_index.get(where)
                if row is not None and self.occupancy.planned[row] <= outlasts:
                    shares[row] = prefix.share
        return shares
