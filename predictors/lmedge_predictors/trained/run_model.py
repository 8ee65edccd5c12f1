"""A trained model of time, compute or memory: a factor on a node's running estimate."""

from collections.abc import Sequence

import numpy as np

from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.forest import Forest, Matrix

# Tags by key and digest. An imported trace names no digest, and stands for any.
MetTags = frozenset[tuple[str, str]]


class RunModel:
    def __init__(self, forest: Forest, met: MetTags) -> None:
        self._forest = forest
        self._met = met

    def factors(self, inputs: Matrix, tags: Sequence[Tag]) -> tuple[float, ...]:
        """1 for a tag that the trees have not met."""
        met = [(tag.key, tag.digest) in self._met or (tag.key, "") in self._met for tag in tags]
        return tuple(np.exp(self._forest.predict(inputs) * met).tolist())
