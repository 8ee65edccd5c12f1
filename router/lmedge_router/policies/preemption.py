"""Background work that would give up its slot to a chat."""

from collections import Counter, defaultdict

import numpy as np

from lmedge_router.candidates import Candidates, Floats
from lmedge_router.cluster import ClusterView
from lmedge_router.ticket import Placement

# Enough that a chat takes an idle node that is as good.
_LOST_S, _LOST_SHARE = 0.05, 0.1


class Preemption:
    """Chats are planned as if such work were gone. What they do not displace is then put back."""

    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._candidates = candidates = cluster.candidates
        self._now = now
        streams = Counter(placement.node for placement in cluster.running)
        self.staying: list[Placement] = []
        self._yielding: dict[int, list[Placement]] = defaultdict(list)
        for placement in sorted(cluster.running, key=lambda running: running.at):
            node = candidates.node_index.get(placement.node)
            full = node is not None and streams[placement.node] >= candidates.slots[node]
            if node is not None and full and placement.preemptible and _has_loaded(placement, candidates):
                self._yielding[node].append(placement)
            else:
                self.staying.append(placement)

    def lost_s(self) -> Floats:
        lost_s = np.zeros(len(self._candidates.pairs))
        for node, placements in self._yielding.items():
            lost_s[self._candidates.rows_of[node]] = _LOST_S + _LOST_SHARE * (self._now - placements[-1].at)
        return lost_s

    def displace(self, row: int) -> str | None:
        """The one that started last has least to lose."""
        placements = self._yielding.get(self._candidates.node.item(row))
        return placements.pop().ticket_id if placements else None

    def spared(self) -> list[Placement]:
        spared = [placement for placements in self._yielding.values() for placement in placements]
        self._yielding.clear()
        return spared


def _has_loaded(placement: Placement, candidates: Candidates) -> bool:
    """Hanging up during a load kills it, and the chat most likely wants that very model."""
    row = candidates.row_index.get((placement.node, placement.tag))
    if row is None or not candidates.resident_window[row]:
        return False
    window = placement.window if placement.pin_window else candidates.default_window[row]
    return not placement.cold or bool(candidates.resident_window[row] == window)
