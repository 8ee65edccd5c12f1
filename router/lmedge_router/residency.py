"""Which models each node will have loaded, and what loading another would cost those that it pushes out."""

import math

import numpy as np

from lmedge_router.candidates import Flags
from lmedge_router.cluster import ClusterView


class Residency:
    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._candidates = candidates = cluster.candidates
        self._requests, self._now = cluster.history.requests, now
        self.window = candidates.resident_window.copy()
        self.pinned = candidates.pinned.copy()
        self.memory_bytes = candidates.fixed_bytes + candidates.bytes_per_token * self.window + candidates.grown_bytes
        self._default_bytes = candidates.fixed_bytes + candidates.bytes_per_token * candidates.default_window
        self._held_by_node: dict[int, dict[int, float]] = {}
        self.eviction_s = np.zeros(len(candidates.pairs))  # the reload that a load here is expected to cause
        # Only a node that has been used of late can lose a model that is wanted.
        if (crowded := self._crowded()).any():
            for name in {key[0] for key in self._requests if isinstance(key, tuple)}:
                node = candidates.node_index.get(name)
                if node is not None and crowded[node] and any(self._held(node).values()):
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

    def _crowded(self) -> Flags:
        """The nodes on which some load might push a model out."""
        candidates, loaded = self._candidates, self.window > 0
        crowded = np.isfinite(np.minimum(candidates.room_bytes, candidates.most_models))
        if candidates.pairs and crowded.any():
            nodes, starts, runners = candidates.with_rows, candidates.first_rows, loaded & candidates.leads_runner
            spare_bytes = candidates.room_bytes[nodes] - np.add.reduceat(self.memory_bytes * runners, starts)
            spare_bytes[np.add.reduceat(runners, starts, dtype=np.intp) >= candidates.most_models[nodes]] = 0
            crowded[nodes] = np.maximum.reduceat(self._default_bytes * ~loaded, starts) > spare_bytes
        return crowded

    def _held(self, node: int) -> dict[int, float]:
        """Its runners' leading rows, and the chance that each is wanted again before it expires."""
        if node not in self._held_by_node:
            rows = self._candidates.rows_of[node]
            leading = np.flatnonzero((self.window[rows] > 0) & self._candidates.leads_runner[rows]) + rows.start
            self._held_by_node[node] = {row: self._chance_wanted(row) for row in leading.tolist()}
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
            self.eviction_s[rows] = reload_s * ((self._default_bytes[rows] > spare_bytes) & (self.window[rows] == 0))
