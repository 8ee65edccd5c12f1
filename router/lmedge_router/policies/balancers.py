"""What load balancers do: first come, first served, with no regard for a node's speed."""

import zlib

import numpy as np

from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.policies.greedy import BEHIND, Greedy
from lmedge_router.state.candidates import Floats, Ints


class Random(Greedy):
    """Any node, blind to load, and any tag there that is accurate enough. A ticket waits for the node that it drew."""

    def rank(self, estimate: CostEstimate) -> Floats:
        node = estimate.candidates.node
        return BEHIND * _lots(estimate, node) + _lots(estimate, np.arange(len(node)) + len(estimate.candidates.nodes))


class LoadAware(Greedy):
    """The node with the least share of its slots in use, now and then of late, and its quickest accurate tag."""

    def rank(self, estimate: CostEstimate) -> Floats:
        node, occupancy = estimate.candidates.node, estimate.occupancy
        keys = (
            estimate.assessment.run_s[estimate.i],
            _lots(estimate, node),
            occupancy.cluster.history.busy[node],
            occupancy.streams / estimate.candidates.slots[node],
            estimate.blocked,
        )
        return _places(keys)


class LeastConnections(Greedy):
    """The most accurate tag, on the node with the fewest requests."""

    def rank(self, estimate: CostEstimate) -> Floats:
        off_best = np.abs(estimate.assessment.accuracy[estimate.i] - estimate.assessment.best[estimate.i])
        lots = _lots(estimate, estimate.candidates.node)
        return _places((lots, estimate.occupancy.streams, estimate.blocked, off_best))


def _places(keys: tuple[np.ndarray, ...]) -> Floats:
    """Each candidate's place in the order of these keys, of which the last counts most."""
    return np.lexsort(keys).argsort().astype(float)


def _lots(estimate: CostEstimate, numbers: Ints) -> Floats:
    """Pseudo-random numbers from 0 to 1, which are the same for one ticket in every epoch and process."""
    mixed = numbers.astype(np.uint64) + np.uint64(zlib.crc32(estimate.ticket.id.encode()) << 32)
    for _ in range(3):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed / 2.0**64
