"""The default policy. Each ticket in turn takes the candidate of least cost, counting those planned before it.

A ticket whose candidate can start now is placed. Any other joins that node's queue for this epoch only: it is
planned afresh in the next, so it takes whichever slot really frees first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from lmedge_router.assessment import Assessment, in_batches
from lmedge_router.cluster import ClusterView
from lmedge_router.occupancy import Occupancy
from lmedge_router.policies.interface import Policy
from lmedge_router.policies.order import order
from lmedge_router.policies.preemption import Preemption
from lmedge_router.policies.prices import Prices
from lmedge_router.quote import Quote
from lmedge_router.ticket import Placement, Ticket
from lmedge_router.verdicts import placement


class Lookahead(Policy):
    looks_ahead = True

    def plan(self, tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> list[Placement]:
        epoch = _Epoch(cluster, now)
        if tickets and (cluster.candidates.healthy & ~epoch.occupancy.full).any():
            for _ in epoch.run(tickets, to_the_end=False):
                pass
        return epoch.placements

    def quotes(self, tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[Quote]:
        return _Epoch(cluster, now).run(tickets, to_the_end=True)


class _Epoch:
    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._cluster, self._now, self._candidates = cluster, now, cluster.candidates
        self._preemption = Preemption(cluster, now)
        self.occupancy = Occupancy(cluster, now, self._preemption.staying)
        self.placements: list[Placement] = []
        self._promoted: set[str] = set()
        # For each prefix, the rows that have it cached, and how many more requests there it would outlast.
        self._cached: dict[str, dict[int, int]] = defaultdict(dict)

    def run(self, tickets: Sequence[Ticket], to_the_end: bool) -> Iterator[Quote]:
        occupancy, prices = self.occupancy, Prices(self.occupancy)
        prices.surcharge_s = self._preemption.lost_s()
        self._index_caches()
        turns = self._turns(tickets, prices)
        # The last turn that could use each row. Once all rows still wanted are full, nothing more can start.
        wanted_until = np.full(len(self._candidates.pairs), -1)
        if not to_the_end:
            usable = np.array([(b.able if b.tickets[i].max_theta else b.allowed)[i] for b, i in reversed(turns)])
            wanted_until = np.where(usable.any(axis=0), len(turns) - 1 - usable.argmax(axis=0), -1)
        last_turn = wanted_until.max(where=~occupancy.full, initial=-1)
        for turn, (batch, i) in enumerate(turns):
            if turn > last_turn and not to_the_end:
                return
            if batch.tickets[i].priority == "background":
                occupancy.add_running(self._preemption.spared())
            quote = Quote(batch, i, occupancy, self._shares_cached(batch.tickets[i]))
            row = prices.choose(quote)
            yield quote
            if row is not None:
                was_full = occupancy.full.item(row)
                self._take(quote, row)
                if not was_full:
                    last_turn = wanted_until.max(where=~occupancy.full, initial=-1)

    def _take(self, quote: Quote, row: int) -> None:
        occupancy = self.occupancy
        if not quote.blocked[row]:
            promoted = quote.ticket.id in self._promoted
            self.placements.append(placement(quote, row, self._preemption.displace(row), promoted))
            occupancy.start(self.placements[-1])
            return
        if quote.load[row]:
            window, memory_bytes = quote.assessment.windows.fresh, quote.assessment.fresh_bytes
            occupancy.residency.load(row, window.item(quote.i, row), False, memory_bytes.item(quote.i, row), set())
        occupancy.queue(row, quote.wait_s.item(row), quote.time_s.item(row))

    def _turns(self, tickets: Sequence[Ticket], prices: Prices) -> list[tuple[Assessment, int]]:
        batches = list(in_batches(tickets, self._cluster, self.occupancy.residency.window))
        turns = [(batch, i) for batch in batches for i in range(len(batch.tickets))]
        if len(turns) < 2 or not self._candidates.pairs:
            return turns
        least_s: list[float] = []
        swap_s: list[float] = []
        for batch in batches:
            swaps = batch.load * prices.swap_s()
            costs = np.where(batch.allowed, batch.run_s + swaps, np.inf)
            for i, ticket in enumerate(batch.tickets):
                for row, share in self._shares_cached(ticket).items():
                    costs[i, row] -= share * batch.prefill_s[i, row] * ~batch.load[i, row]
            cheapest = np.arange(len(costs)), costs.argmin(axis=1)
            least_s += np.nan_to_num(costs[cheapest], posinf=0).tolist()
            swap_s += (swaps[cheapest] * batch.allowed[cheapest]).tolist()
        ordered = order(tickets, least_s, swap_s, self._cluster, self._now)
        self._promoted = {tickets[i].id for i in ordered.promoted}
        return [turns[i] for i in ordered.turns]

    def _index_caches(self) -> None:
        candidates = self._candidates
        for where, held in self._cluster.history.conversations.caches.items():
            if (row := candidates.row_index.get(where)) is not None:
                spare = candidates.slots.item(candidates.node.item(row)) - len(held)
                for age, cached in enumerate(held):
                    for prefix in cached.hashes:
                        self._cached[prefix][row] = spare + age

    def _shares_cached(self, ticket: Ticket) -> dict[int, float]:
        shares = {}
        for prefix in ticket.prefixes:
            for row, outlasts in self._cached.get(prefix.hash, {}).items():
                if self.occupancy.planned[row] <= outlasts:
                    shares[row] = prefix.share
        return shares
