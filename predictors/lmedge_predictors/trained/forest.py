"""Evaluates trees saved by XGBoost or LightGBM.

A server that imported those libraries would start later and hold much more memory, and their own
`predict` is slower than this on a few dozen rows. Tests hold it to their results.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

Library = Literal["xgboost", "lightgbm"]
Matrix = NDArray[np.float32]
Vector = NDArray[np.float64]

_ROWS_AT_ONCE = 2_000


class _Node(NamedTuple):
    """A leaf has no children. Otherwise a value below the threshold goes left."""

    column: int = 0
    threshold: float = 0.0
    children: tuple[int, int] | None = None
    value: float = 0.0


class Forest:
    def __init__(self, library: Library, saved: bytes) -> None:
        trees = list(_xgboost_trees(saved) if library == "xgboost" else _lightgbm_trees(saved.decode()))
        nodes = [node for tree in trees for node in tree]
        starts = np.cumsum([0, *map(len, trees)])[:-1].tolist()
        # A leaf leads to itself, so that all trees can be walked for the same number of steps.
        children = [
            [start + child for child in node.children or (index, index)]
            for start, tree in zip(starts, trees, strict=True)
            for index, node in enumerate(tree)
        ]
        # Every node has two entries, so that adding "go right" to its index finds the child.
        self._roots = 2 * np.array(starts, dtype=np.intp)
        self._children = 2 * np.array(children, dtype=np.intp).ravel()
        self._columns = np.array([node.column for node in nodes], dtype=np.intp).repeat(2)
        self._thresholds = np.array([node.threshold for node in nodes], dtype=np.float32).repeat(2)
        self._values = np.array([node.value for node in nodes]).repeat(2)
        self._depth = max((_depth(tree, 0) for tree in trees), default=0)

    def predict(self, inputs: Matrix) -> Vector:
        """The sum of the leaves: what the trees add to the margin that they were trained from."""
        if len(inputs) > _ROWS_AT_ONCE:
            parts = np.array_split(inputs, math.ceil(len(inputs) / _ROWS_AT_ONCE))
            return np.concatenate([self.predict(part) for part in parts])
        sums: Vector = np.add.reduce(self.leaves(inputs), axis=1)
        return sums

    def leaves(self, inputs: Matrix) -> Vector:
        """The value that each row reaches in each tree."""
        flat, row_starts = inputs.ravel(), np.arange(0, inputs.size, inputs.shape[1])[:, None]
        # All rows start at the same nodes, so the first step looks up each tree's split once.
        at = self._roots + (inputs.take(self._columns.take(self._roots), axis=1) >= self._thresholds.take(self._roots))
        for _ in range(self._depth - 1):
            at = self._children.take(at)
            at += flat.take(row_starts + self._columns.take(at)) >= self._thresholds.take(at)
        values: NDArray[np.float64] = self._values.take(self._children.take(at))
        return values

    def __len__(self) -> int:
        return len(self._roots)

    def __add__(self, other: "Forest") -> "Forest":
        """Both forests' trees, to be walked at once."""
        both, shift = copy.copy(self), len(self._values)
        both._roots = np.concatenate([self._roots, other._roots + shift])
        both._children = np.concatenate([self._children, other._children + shift])
        both._columns = np.concatenate([self._columns, other._columns])
        both._thresholds = np.concatenate([self._thresholds, other._thresholds])
        both._values = np.concatenate([self._values, other._values])
        both._depth = max(self._depth, other._depth)
        return both


def _depth(tree: list[_Node], index: int) -> int:
    return 1 + max(_depth(tree, child) for child in children) if (children := tree[index].children) else 0


def _xgboost_trees(saved: bytes) -> Iterator[list[_Node]]:
    for tree in msgspec.json.decode(saved)["learner"]["gradient_booster"]["model"]["trees"]:
        keys = ("split_indices", "split_conditions", "left_children", "right_children")
        yield [
            _Node(value=number) if left < 0 else _Node(column, number, (left, right))
            for column, number, left, right in zip(*(tree[key] for key in keys), strict=True)
        ]


def _lightgbm_trees(saved: str) -> Iterator[list[_Node]]:
    for block in saved.partition("end of trees")[0].split("\nTree=")[1:]:
        fields = {key: text.split() for key, _, text in (line.partition("=") for line in block.splitlines())}
        splits = len(fields["split_feature"])
        # Leaves are numbered -1, -2 and so on. Here they follow the splits.
        left, right = (
            [i if i >= 0 else splits + ~i for i in map(int, fields[k])] for k in ("left_child", "right_child")
        )
        parts = zip(fields["split_feature"], _just_above(fields["threshold"]), left, right, strict=True)
        yield [
            *(_Node(int(column), threshold, (low, high)) for column, threshold, low, high in parts),
            *(_Node(value=float(value)) for value in fields["leaf_value"]),
        ]


def _just_above(thresholds: Iterable[str]) -> Iterator[float]:
    """LightGBM sends a value equal to the threshold left, and keeps the threshold in double precision."""
    for threshold in map(float, thresholds):
        nearest = np.float32(threshold)
        yield float(nearest if float(nearest) > threshold else np.nextafter(nearest, np.float32(np.inf)))
