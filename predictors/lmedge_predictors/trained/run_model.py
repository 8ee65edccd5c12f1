"""Trained models of time, compute or memory: each gives a factor on a node's running estimate."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lmedge_predictors.outcomes import Target
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.forest import Forest, Matrix, Vector

# Tags by key and digest. An imported trace names no digest, and stands for any.
MetTags = frozenset[tuple[str, str]]


class RunModel(NamedTuple):
    forest: Forest
    met: MetTags

    def factors(self, inputs: Matrix, tags: Sequence[Tag]) -> tuple[float, ...]:
        """1 for a tag that the trees have not met."""
        return tuple(np.exp(self.forest.predict(inputs) * _have_met(self.met, tags)).tolist())


class RunModels:
    """They read the same columns, so a request walks all their trees at once."""

    def __init__(self, models: Mapping[Target, RunModel]) -> None:
        self.models = models
        forests = [model.forest for model in models.values()]
        self._forest = functools.reduce(operator.add, forests)
        # A row for each tree, with a 1 under its model.
        self._owners = np.eye(len(forests)).repeat([len(forest) for forest in forests], axis=0)
        self._met = tuple(model.met for model in models.values())

    def factors(self, inputs: Matrix, tags: tuple[Tag, ...]) -> dict[Target, tuple[float, ...]]:
        sums = self._forest.leaves(inputs).dot(self._owners)
        return dict(zip(self.models, map(tuple, np.exp(sums * _mask(self._met, tags)).T.tolist()), strict=True))


def _have_met(met: MetTags, tags: Sequence[Tag]) -> list[bool]:
    return [(tag.key, tag.digest) in met or (tag.key, "") in met for tag in tags]


@functools.lru_cache(maxsize=256)
def _mask(met: tuple[MetTags, ...], tags: tuple[Tag, ...]) -> Vector:
    return np.array([_have_met(each, tags) for each in met], dtype=float).T
