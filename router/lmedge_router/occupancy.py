"""What running and just-planned requests take from each node."""

import numpy as np

from lmedge_router.cluster import ClusterView
from lmedge_router.ticket import Placement

# An answer that overruns its prediction is expected to go on for this share of its time so far.
_OVERRUN_SHARE = 0.25


class Occupancy:
    """Memory and compute are charged once for each running model, whose streams share both.

    A resident model with no stream is charged nothing, since Ollama evicts it to make room.
    """

    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._candidates = candidates = cluster.candidates
        self._now = now
        self.streams, self.memory_bytes, self.cores, self.transfer_bytes = np.zeros((4, len(candidates.nodes)))
        self.next_end_s = np.full(len(candidates.nodes), np.inf)
        self.full = np.zeros(len(candidates.nodes), dtype=bool)
        self.in_use = np.zeros(len(candidates.pairs), dtype=bool)
        self.resident_window = candidates.resident_window.copy()
        self.pinned = candidates.pinned.copy()
        for placement in cluster.running:
            self.take(placement)

    def reserve(self, node: int) -> None:
        """Lets nothing more start on the node in this epoch."""
        self.full[node] = True

    def take(self, placement: Placement) -> None:
        node = self._candidates.node_index.get(placement.node)
        if node is None:
            return
        predicted = placement.chosen.predictions
        elapsed_s = self._now - placement.at
        left_s = max(predicted.time_s - elapsed_s, _OVERRUN_SHARE * elapsed_s)
        self.next_end_s[node] = min(self.next_end_s[node], left_s)
        self.streams[node] += 1
        self.full[node] |= self.streams[node] >= self._candidates.slots[node]
        self.transfer_bytes[node] += placement.transfer_bytes
        row = self._candidates.row_index.get((placement.node, placement.tag))
        if row is not None and self.in_use[row]:
            return
        self.memory_bytes[node] += predicted.memory_bytes
        # At its peak, not on average: the prediction counts a load, which takes little.
        self.cores[node] += predicted.compute_cores if row is None else self._candidates.compute_cores[row]
        if row is not None:
            # A model that is still loading is absent from /api/ps, but its window is already settled.
            rows = self._candidates.sharing_runner(row)
            self.in_use[rows] = True
            self.pinned[rows] = placement.pin_window
            self.resident_window[rows] = (
                placement.window if placement.pin_window else self._candidates.default_window[row]
            )
