"""Background work that would give up its slot to a chat."""

from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from lmedge_router.costing.estimate import Block, CostEstimate
from lmedge_router.costing.occupancy import Occupancy
from lmedge_router.costing.scoring import placement
from lmedge_router.state.candidates import Candidates, Floats
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement

# A chat pays this share of the seconds of work that it cancels, so that it prefers an idle node that is as good.
_LOST_SHARE = 0.1


class Preemption:
    """Chats are planned as if such work were gone. What they do not displace is then put back."""

    def __init__(self, cluster: ClusterView, now: float) -> None:
        self._candidates = candidates = cluster.candidates
        self._now = now
        self.staying: list[Placement] = []
        self._yielding: dict[int, list[Placement]] = defaultdict(list)
        for running in sorted(cluster.running, key=lambda running: running.at):
            if running.preemptible and _has_loaded(running, candidates):
                self._yielding[candidates.node_index[running.node]].append(running)
            else:
                self.staying.append(running)
        self._displaced: dict[int, tuple[str, ...]] = defaultdict(tuple)
        self._as_it_is = Occupancy(cluster, now, cluster.running) if self._yielding else None

    def lost_s(self) -> Floats:
        lost_s = np.zeros(len(self._candidates.pairs))
        for node, placements in self._yielding.items():
            lost_s[self._candidates.rows_of[node]] = _LOST_SHARE * (self._now - placements[-1].at)
        return lost_s

    def place(self, estimate: CostEstimate, row: int) -> Placement:
        """Places a chat on a row that only background work holds. The placement names the work to cancel."""
        node = self._candidates.node.item(row)
        if self._as_it_is is None or not (self._yielding.get(node) or self._displaced[node]):
            return placement(estimate, row)
        beside = CostEstimate(estimate.assessment, estimate.i, self._as_it_is)
        if not (blocks := beside.blocks(row)) and not self._displaced[node]:
            made = replace(placement(estimate, row), other_streams=int(self._as_it_is.streams[row]))
            self._as_it_is.start(made)
            return made
        # A runner with fewer slots than its node is freed only by a request that it has.
        if self._candidates.runner_slots[row] < self._candidates.slots[node]:
            self._yielding[node].sort(key=lambda each: self._row(each) in self._candidates.sharing_runner[row])
        # If only a slot is lacking, one request is cancelled: the one that started last, which has least to lose.
        kept = -1 if blocks in ([], [Block.SLOTS]) else 0
        self._displaced[node] += tuple(running.ticket_id for running in self._yielding[node][kept:])
        del self._yielding[node][kept:]
        return placement(estimate, row, self._displaced[node])

    def _row(self, running: Placement) -> int:
        return self._candidates.row_index[running.node, running.tag]

    def spared(self) -> list[Placement]:
        spared = [running for placements in self._yielding.values() for running in placements]
        self._yielding.clear()
        return spared


def _has_loaded(running: Placement, candidates: Candidates) -> bool:
    """Hanging up during a load kills it, and the chat most likely wants that very model."""
    row = candidates.row_index.get((running.node, running.tag))
    if row is None or not candidates.resident_window[row]:
        return False
    window = running.window if running.pin_window else candidates.default_window[row]
    return not running.cold or bool(candidates.resident_window[row] == window)
