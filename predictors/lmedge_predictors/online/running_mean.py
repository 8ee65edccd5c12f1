"""A running estimate of a positive quantity."""

import math


class RunningMean:
    """A geometric mean that favours recent samples, so that an outlier either way counts alike.

    `memory` is the weight of history that a new sample is set against. `prior_weight` is how much the
    starting value counts; at 0 the first sample replaces it.
    """

    __slots__ = ("_log", "_memory", "_weight")

    def __init__(self, start: float, memory: float, prior_weight: float = 0.0) -> None:
        self._log = math.log(start)
        self._memory = memory
        self._weight = prior_weight

    @property
    def value(self) -> float:
        return math.exp(self._log)

    def add(self, sample: float, weight: float = 1.0) -> None:
        self._log += (math.log(sample) - self._log) * weight / (self._weight + weight)
        self._weight = min(self._weight + weight, self._memory)
