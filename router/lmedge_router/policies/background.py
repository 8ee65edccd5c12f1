"""What background work pays beyond its own time. Nobody waits for it, so the harm that it does counts for more.

A node stays on a model while waiting work can use that model. Work for another model gets its turn there once it has
waited five minutes, and the node has loaded nothing for as long. So a batch of several models hardly makes a node swap.
That is how long Ollama keeps an idle model, and a conversation counts as live for as long.
"""

import math
from functools import cached_property

import numpy as np

from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.policies.turns import Turns
from lmedge_router.state.candidates import Flags, Floats
from lmedge_router.state.keep_alive import DEFAULT_KEEP_ALIVE_S

# Any load or wiped cache costs this, so that a title takes a much slower candidate before it causes one.
_HARM_S = 30.0
# A second that a chat loses is worth this many of background work's.
_HARM_WEIGHT = 10.0


class BackgroundPrices:
    def __init__(self, occupancy: Occupancy, turns: Turns, waiting: int) -> None:
        """`waiting` counts the epoch's background tickets."""
        self._occupancy, self._candidates, self._waiting = occupancy, occupancy.cluster.candidates, waiting
        self._is_wanted = turns.has_loaded_work.take(self._candidates.node)
        loaded_at = occupancy.cluster.history.loaded_at
        by_node = np.array([loaded_at.get(node.name, -math.inf) for node in self._candidates.nodes])
        self._loaded_at = by_node.take(self._candidates.node)

    def out_of_turn(self, estimate: CostEstimate) -> Flags:
        """The candidates whose load has to wait."""
        ticket = estimate.ticket
        if self._waiting == 1 or ticket.deadline is not None:
            return np.zeros_like(estimate.load)
        is_early = self._occupancy.now < np.maximum(self._loaded_at, ticket.arrival) + DEFAULT_KEEP_ALIVE_S
        held: Flags = estimate.load & self._is_wanted & is_early
        return held

    def others_s(self, estimate: CostEstimate, eviction_s: Floats) -> Floats:
        """A load serves all the work that waits, so each ticket pays only its share of one."""
        shared_s = (_HARM_S + (_HARM_WEIGHT + 1) * estimate.load_s) / self._waiting - estimate.load_s
        load_harm_s = (
            shared_s + _HARM_WEIGHT * eviction_s + self._at_risk_s + DEFAULT_KEEP_ALIVE_S * self.out_of_turn(estimate)
        )
        return np.where(estimate.load, load_harm_s, self._wipe_s)

    @cached_property
    def _at_risk_s(self) -> Floats:
        """A load may push out any model on its node, and that model's cache with it."""
        node, by_node = self._candidates.node, np.zeros(len(self._candidates.nodes))
        np.maximum.at(by_node, node, self._wipe_s * (self._occupancy.residency.window > 0))
        return by_node.take(node)

    @cached_property
    def _wipe_s(self) -> Floats:
        """The harm of taking a slot whose cache holds a live conversation. It too is done once for all."""
        candidates, occupancy = self._candidates, self._occupancy
        wipe_s = np.zeros(len(candidates.pairs))
        for where, cache in occupancy.cluster.history.conversations.caches.items():
            row = candidates.row_index.get(where)
            if row is None or len(cache.prompts) < candidates.runner_slots[row]:
                continue
            oldest = cache.oldest_in_slots
            if oldest.interactive and occupancy.now - oldest.used_at < DEFAULT_KEEP_ALIVE_S:
                wipe_s[candidates.sharing_runner[row]] = _HARM_S / self._waiting + _HARM_WEIGHT * oldest.prefill_s
        return wipe_s
