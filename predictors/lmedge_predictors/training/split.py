"""Splits by prompt, never by row: a model that has seen one tag's answer to a prompt half knows the others'.

A prompt's fold follows from its hash, so it is held out of every model that is ever trained.
"""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.observation import Observation

Mask = NDArray[np.bool_]
FOLDS = 5


def folds_of(rows: Sequence[Observation]) -> NDArray[np.intp]:
    return np.array([zlib.crc32(row.features.prompt_hash.encode()) % FOLDS for row in rows], dtype=np.intp)


def held_out(rows: Sequence[Observation]) -> Mask:
    """What decides whether a model is kept, and gives the figures reported."""
    return np.equal(folds_of(rows), 0)


def for_tuning(rows: Sequence[Observation]) -> Mask:
    """What decides the number of trees, the library and the calibration."""
    return np.equal(folds_of(rows), 1)


def prompt_numbers(rows: Sequence[Observation]) -> NDArray[np.intp]:
    """The same number for rows of the same prompt, counting from 0 in order of appearance."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(row.features.prompt_hash, len(numbers)) for row in rows], dtype=np.intp)


def chosen(rows: Sequence[Observation], mask: Mask) -> list[Observation]:
    return [rows[i] for i in np.flatnonzero(mask).tolist()]
