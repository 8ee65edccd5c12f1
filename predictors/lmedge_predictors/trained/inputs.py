"""The columns that trees are given. Changing one needs a new FEATURE_VERSION."""

from collections.abc import Sequence
from operator import attrgetter
from typing import get_args

import numpy as np

from lmedge_predictors.features.extraction import Features
from lmedge_config.kinds import Kind
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.forest import Matrix

_NUMERIC = (
    *("messages", "images", "tools", "prompt_tokens", "chars", "words", "sentences", "lines", "unique_words"),
    *("lexical_diversity", "word_length", "digit_share", "symbol_share", "non_ascii_share"),
    *("ari", "coleman_liau", "lix", "rix", "numbers", "longest_number", "notation", "jargon", "choices"),
    *("structured", "light", "foreign", "asked_words"),
)
_KINDS: tuple[Kind, ...] = get_args(Kind)
_numeric_values = attrgetter(*_NUMERIC)

PROMPT_COLUMNS = (*_NUMERIC, *(f"kind: {kind}" for kind in _KINDS))
RUN_COLUMNS = ("prompt tokens", "answer tokens", "parameters", "file size")


def prompt_values(features: Features) -> list[float]:
    return [*_numeric_values(features), *(features.kind == kind for kind in _KINDS)]


def run_inputs(prompt_tokens: Sequence[float], answer_tokens: Sequence[float], tags: Sequence[Tag]) -> Matrix:
    """For time, compute and memory. The node is left out: the running estimates below already know it."""
    columns = [prompt_tokens, answer_tokens, [tag.billions for tag in tags], [tag.file_bytes for tag in tags]]
    return np.ascontiguousarray(np.array(columns, dtype=np.float32).T)
