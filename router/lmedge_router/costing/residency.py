"""Which models each node will have loaded, and what loading another would cost those that it pushes out."""

import math
from collections.abc import Container, Iterable

import numpy as np

from lmedge_router.state.cluster import ClusterView

_FEWEST_REQUESTS = 1e-4


class Residency:
    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._candidates = candidates = cluster.candidates
        self._requests, self._now = cluster.history.requests, now
        self.window = candidates.resident_window.copy()
        self.pinned = candidates.pinned.copy()
        self.memory_bytes = candidates.resident_bytes.copy()
        self._held_by_node: dict[int, dict[int, float]] = {}
        self.eviction_s = np.zeros(len(candidates.pairs))  # the reload that a load here is expected to cause
        for node in candidates.crowded:
            # Only a node that has been used of late can lose a model that is wanted.
            if self._requests.of((candidates.nodes[node].name,), now) > _FEWEST_REQUESTS:
                self._price(node)

    def load(self, row: int, window: float, pinned: bool, memory_bytes: float, in_use: set[int]) -> None:
        candidates, node = self._candidates, self._candidates.node.item(row)
        rows, held = candidates.sharing_runner[row], self._held(node)
        held.pop(rows[0], None)
        for victim in self._in_eviction_order(held.keys() - in_use):
            if len(held) < candidates.most_models[node] and memory_bytes <= self._spare_bytes(node):
                break
            del held[victim]
            self.window[candidates.sharing_runner[victim]] = 0
        held[rows[0]] = max(self._chance_wanted(rows[0]), 1 - 1 / math.e)
        for each in rows:
            self.window[each], self.pinned[each], self.memory_bytes[each] = window, pinned, memory_bytes
        self._price(node)

    def note_busy(self, node: int, in_use: set[int]) -> None:
        """Prices evictions again for a node with a free slot, where a load would evict an idle model at once."""
        if self.eviction_s[self._candidates.rows_of[node]].any():
            self._price(node, in_use)

    def _in_eviction_order(self, rows: Iterable[int], in_use: Container[int] = ()) -> list[int]:
        def rank(row: int) -> tuple[bool, tuple[float, str]]:
            node, tag = self._candidates.pairs[row]
            return row in in_use, node.eviction_rank(tag)

        return sorted(rows, key=rank)

    def _held(self, node: int) -> dict[int, float]:
        """The first row of each runner on the node, and the chance that it is wanted again before it expires."""
        if node not in self._held_by_node:
            runners = self._candidates.resident_runners[node]
            self._held_by_node[node] = {row: self._chance_wanted(row) for row in runners}
        return self._held_by_node[node]

    def _chance_wanted(self, row: int) -> float:
        pairs = (self._candidates.pairs[each] for each in self._candidates.sharing_runner[row])
        return -math.expm1(-sum(self._requests.of((node.name, tag.key), self._now) for node, tag in pairs))

    def _spare_bytes(self, node: int) -> float:
        return float(self._candidates.room_bytes.item(node) - sum(map(self.memory_bytes.item, self._held(node))))

    def _price(self, node: int, in_use: Container[int] = ()) -> None:
        """Each row is charged for the models that would go, in Ollama's order, until there is room for it."""
        candidates, held, rows = self._candidates, self._held(node), self._candidates.rows_of[node]
        spare_bytes, excess = self._spare_bytes(node), len(held) + 1 - candidates.most_models.item(node)
        if spare_bytes == math.inf and excess <= 0:
            return
        needed_bytes, eviction_s = candidates.default_bytes[rows] * (self.window[rows] == 0), self.eviction_s[rows]
        eviction_s[:] = 0
        for gone, victim in enumerate(self._in_eviction_order(held, in_use)):
            evicts = needed_bytes > (0 if gone < excess else max(spare_bytes, 0))
            eviction_s += evicts * (held[victim] * candidates.load_s.item(victim))
            spare_bytes += self.memory_bytes.item(victim)
