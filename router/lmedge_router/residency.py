"""Which models each node will have loaded, and what loading another would cost those that it pushes out."""

import math

import numpy as np

from lmedge_router.cluster import ClusterView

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
        # Which one Ollama drops depends on file names, so it cannot be known.
        for victim in sorted(held.keys() - in_use, key=held.__getitem__):
            if len(held) < candidates.most_models[node] and memory_bytes <= self._spare_bytes(node):
                break
            del held[victim]
            self.window[candidates.sharing_runner[victim]] = 0
        held[rows[0]] = max(self._chance_wanted(rows[0]), 1 - 1 / math.e)
        for each in rows:
            self.window[each], self.pinned[each], self.memory_bytes[each] = window, pinned, memory_bytes
        self._price(node)

    def _held(self, node: int) -> dict[int, float]:
        """Its runners' leading rows, and the chance that each is wanted again before it expires."""
        if node not in self._held_by_node:
            runners = self._candidates.resident_runners[node]
            self._held_by_node[node] = {row: self._chance_wanted(row) for row in runners}
        return self._held_by_node[node]

    def _chance_wanted(self, row: int) -> float:
        pairs = (self._candidates.pairs[each] for each in self._candidates.sharing_runner[row])
        return -math.expm1(-sum(self._requests.of((node.name, tag.key), self._now) for node, tag in pairs))

    def _spare_bytes(self, node: int) -> float:
        return float(self._candidates.room_bytes.item(node) - sum(map(self.memory_bytes.item, self._held(node))))

    def _price(self, node: int) -> None:
        candidates, held, rows = self._candidates, self._held(node), self._candidates.rows_of[node]
        spare_bytes = self._spare_bytes(node) if len(held) < candidates.most_models.item(node) else 0
        if spare_bytes < math.inf:
            reload_s = sum(chance * candidates.load_s.item(row) for row, chance in held.items()) / len(held)
            evicts = (candidates.default_bytes[rows] > spare_bytes) & (self.window[rows] == 0)
            self.eviction_s[rows] = reload_s * evicts
