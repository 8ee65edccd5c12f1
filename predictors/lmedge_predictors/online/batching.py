"""How much each further stream slows the others on one node, learned from answers that had more or less company."""

import math
from typing import Any

import numpy as np

from lmedge_predictors.priors import STREAM_COST

# A stream beside n others is 1 + cost x n times slower. The cost is near 0 on a large GPU, and 1 with no batching.
_COSTS = np.array([0, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.14, 0.19, STREAM_COST, 0.32, 0.4, 0.5, 0.63, 0.8, 1, 1.25])
# This penalty keeps the cost near the usual one until a few answers have spoken against it.
_PRIOR_ERRORS = 0.01 * np.log((_COSTS + 0.05) / (STREAM_COST + 0.05)) ** 2
_GAIN, _KEPT_SHARE, _LARGEST_ERROR = 0.2, 0.98, 1.0
# An answer that had as much company as those before it fits every cost equally well, and so teaches nothing.
_LEAST_CONTRAST = 0.25


class Batching:
    """Each cost in turn is used to work out a stream's pace alone. The right one makes that pace vary least."""

    def __init__(self) -> None:
        self.cost = STREAM_COST
        self._errors = np.zeros(len(_COSTS))
        # By tag: the recent mean of the other streams, and of the logarithm of the pace alone under each cost.
        self._recent: dict[str, tuple[float, Any]] = {}

    def slowdown(self, others: float) -> float:
        return 1 + self.cost * others

    def add(self, key: str, tokens_s: float, others: float, weight: float) -> None:
        alone = math.log(tokens_s) + (np.log1p(_COSTS * others) if others else 0.0)
        usual_others, usual = self._recent.get(key, (others, alone))
        if abs(others - usual_others) >= _LEAST_CONTRAST:
            self._errors = _KEPT_SHARE * self._errors + weight * np.minimum((alone - usual) ** 2, _LARGEST_ERROR)
            self.cost = _COSTS.item((self._errors + _PRIOR_ERRORS).argmin())
        gain = _GAIN * weight
        self._recent[key] = usual_others + gain * (others - usual_others), usual + gain * (alone - usual)
