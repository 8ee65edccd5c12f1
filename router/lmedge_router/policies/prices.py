"""What a placement costs beyond its own wait and time, in seconds. docs/how-it-works/routing.md gives the reasons."""

from functools import cached_property

import numpy as np

from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.costing.remaining import is_load_alone
from lmedge_router.policies.background import BackgroundPrices
from lmedge_router.state.candidates import Floats

# The price of crowding has no bound as a node's busy share nears 1, so the share counts as at most this.
_MOST_BUSY = 0.9
# A load is expected to pay off over this many requests.
_TO_FOLLOW = 16
# Estimates of speed differ by this factor between nodes that are alike.
_CLEARLY_FASTER = 1.25
# An unmeasured node may take any time, so waiting for it costs this, and as much again for each second it has run.
_UNMEASURED_S = 3.0


class Prices:
    def __init__(self, occupancy: Occupancy) -> None:
        self._occupancy, cluster = occupancy, occupancy.cluster
        self._candidates = candidates = cluster.candidates
        busy = np.minimum(cluster.history.busy, _MOST_BUSY)
        # Waiting costs more on a node that is mostly busy, since its queue will also delay later requests.
        self._crowding = (cluster.routing.lambda_ * busy / (1 - busy)).take(candidates.node)
        self._risk_s: Floats | None = None
        if np.count_nonzero(candidates.measured) < len(candidates.nodes):
            risk_s = np.full(len(candidates.nodes), _UNMEASURED_S)
            for placement in cluster.running:
                if (node := candidates.node_index.get(placement.node)) is not None:
                    risk_s[node] = _UNMEASURED_S * (1 + occupancy.now - placement.at)
            self._abandoned = list(filter(is_load_alone, cluster.running))
            self._risk_s = (risk_s * ~candidates.measured)[candidates.node]
        self.surcharge_s = np.zeros(len(candidates.pairs))

    @cached_property
    def _delay_price(self) -> Floats:
        price: Floats = (1 + self._crowding) / self._candidates.runner_slots
        return price

    @cached_property
    def _s_per_s(self) -> Floats:
        watts: Floats = self._candidates.watts[self._candidates.node]
        return self._occupancy.cluster.routing.energy_weight * watts

    def choose(self, estimate: CostEstimate, behind: Floats | None, background: BackgroundPrices | None) -> int | None:
        """Prices the estimate, and returns its cheapest allowed row. `behind` counts each node's later tickets."""
        eviction_s = estimate.load * self._occupancy.residency.eviction_s
        others_s = eviction_s + self.surcharge_s
        # Background work that waits delays no chat, so it pays nothing for crowding.
        others_s += background.others_s(estimate, eviction_s) if background else estimate.wait_s * self._crowding
        if self._risk_s is not None:
            others_s += self._unmeasured_s(estimate, self._risk_s)
        estimate.others_s, estimate.rank = others_s, estimate.wait_s + estimate.time_s + others_s
        if self._occupancy.cluster.routing.energy_weight:
            estimate.energy_s = estimate.time_s * self._s_per_s
            estimate.rank += estimate.energy_s
        if (row := estimate.first_choice()) is None:
            return None
        if behind is not None:
            delay_s = estimate.time_s * behind.take(self._candidates.node) * self._delay_price
            # The delay to others may send a ticket to an idle slot, but never into a slower node's queue.
            delay_s[estimate.blocked] = delay_s[row]
            others_s += delay_s
            estimate.rank += delay_s
            row = estimate.first_choice()
        return row if background or row is None else self._invest(estimate, others_s, row)

    def _unmeasured_s(self, estimate: CostEstimate, risk_s: Floats) -> Floats:
        """A node of unknown speed is a poor one to wait for, except for a retry whose first try left a load there.

        That retry takes any other unknown load to be as slow, or it would begin one on each node in turn.
        """
        ticket, candidates = estimate.ticket, self._candidates
        for load in self._abandoned:
            if (load.owner, load.user, load.prefixes) == (ticket.owner, ticket.user, ticket.prefixes):
                unknown = estimate.load & ~candidates.measured[candidates.node]
                return np.where(unknown, self._occupancy.now - load.at, 0.0)
        return estimate.blocked * risk_s

    def _invest(self, estimate: CostEstimate, others_s: Floats, row: int) -> int | None:
        """Credits a load on a faster node with what later requests will gain. For one request it would never pay."""
        run_s = estimate.assessment.run_s[estimate.i]
        if estimate.energy_s is not None:
            run_s = run_s * (1 + self._s_per_s)
        faster = estimate.ready & estimate.load & (run_s < run_s.item(row) / _CLEARLY_FASTER)
        if not np.count_nonzero(faster):
            return row
        gain_s = _TO_FOLLOW * (run_s.item(row) - _CLEARLY_FASTER * run_s)
        # A load that evicts a model in use will itself be evicted before it has paid off.
        lasting = np.maximum(1 - self._occupancy.residency.eviction_s / self._candidates.load_s * 2, 0)
        credit_s = faster * lasting * np.minimum(gain_s, estimate.load_s)
        others_s -= credit_s
        estimate.rank -= credit_s
        return estimate.first_choice()
