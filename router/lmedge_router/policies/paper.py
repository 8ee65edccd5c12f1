"""The paper's heuristic, Algorithm 1. It knows nothing of loads, caches, waiting, priorities or users."""

from collections.abc import Iterable

import numpy as np

from lmedge_router.costing.assessment import Assessment
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.policies.greedy import BEHIND, Greedy
from lmedge_router.state.candidates import Floats


def paper_time_s(estimate: CostEstimate) -> Floats:
    """The paper's T: inference time, and transfer time on a link that other streams share."""
    time_s: Floats = estimate.assessment.run_s[estimate.i] + estimate.network_s
    return time_s


class Paper(Greedy):
    fixed_epochs = True
    per_request = True

    def rank(self, estimate: CostEstimate) -> Floats:
        rank: Floats = paper_time_s(estimate) + BEHIND * estimate.blocked
        return rank

    def order(self, batches: Iterable[Assessment]) -> Iterable[tuple[Assessment, int]]:
        turns = [
            (least_s, batch, i)
            for batch in batches
            for i, least_s in enumerate(
                np.where(batch.allowed, batch.run_s + batch.network_s, np.inf).min(axis=1, initial=np.inf).tolist()
            )
        ]
        return [(batch, i) for _, batch, i in sorted(turns, key=lambda turn: turn[0])]
