"""What load balancers do: first come, first served, with no regard for a node's speed."""

import zlib

import numpy as np

from lmedge_router.costing.estimate import Quote
from lmedge_router.policies.greedy import BEHIND, Greedy
from lmedge_router.state.candidates import Floats, Ints


class Random(Greedy):
    """Any node, blind to load, and any tag there that is accurate enough. A ticket waits for the node that it drew."""

    def rank(self, quote: Quote) -> Floats:
        node = quote.candidates.node
        return BEHIND * _lots(quote, node) + _lots(quote, np.arange(len(node)) + len(quote.candidates.nodes))


class LoadAware(Greedy):
    """The node with the least share of its slots in use, now and then of late, and its quickest accurate tag."""

    def rank(self, quote: Quote) -> Floats:
        node, occupancy = quote.candidates.node, quote.occupancy
        keys = (
            quote.assessment.run_s[quote.i],
            _lots(quote, node),
            occupancy.cluster.history.busy[node],
            occupancy.streams / quote.candidates.slots[node],
            quote.blocked,
        )
        return _places(keys)


class LeastConnections(Greedy):
    """The most accurate tag, on the node with the fewest requests."""

    def rank(self, quote: Quote) -> Floats:
        off_best = np.abs(quote.assessment.accuracy[quote.i] - quote.assessment.best[quote.i])
        return _places((_lots(quote, quote.candidates.node), quote.occupancy.streams, quote.blocked, off_best))


def _places(keys: tuple[np.ndarray, ...]) -> Floats:
    """The last key counts most."""
    return np.lexsort(keys).argsort().astype(float)


def _lots(quote: Quote, numbers: Ints) -> Floats:
    """Evenly spread between 0 and 1, and the same for one ticket in every epoch and process."""
    mixed = numbers.astype(np.uint64) + np.uint64(zlib.crc32(quote.ticket.id.encode()) << 32)
    for _ in range(3):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed / 2.0**64
