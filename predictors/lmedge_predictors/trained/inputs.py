"""The columns that trees are given. Changing one needs a new FEATURE_VERSION."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from lmedge_config.kinds import Kind
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.forest import Matrix

_NUMERIC = (
    *("messages", "images", "tools", "prompt_tokens", "chars", "words", "sentences", "lines", "unique_words"),
    *("lexical_diversity", "word_length", "digit_share", "symbol_share", "non_ascii_share"),
    *("ari", "coleman_liau", "lix", "rix", "numbers", "longest_number", "notation", "jargon", "choices"),
    *("structured", "light", "foreign", "asked_words"),
)
_KINDS: tuple[Kind, ...] = ("maths", "code", "knowledge", "reasoning", "writing", "chat", "background")
# Stored trees have a column for each of those kinds alone, so every other kind shares the column of a broader one.
BROADER_KIND: dict[Kind, Kind] = {
    "science": "knowledge",
    "extraction": "knowledge",
    "tools": "knowledge",
    "summary": "writing",
}
_numeric_values = attrgetter(*_NUMERIC)

PROMPT_COLUMNS = (*_NUMERIC, *(f"kind: {kind}" for kind in _KINDS))
RUN_COLUMNS = ("prompt tokens", "answer tokens", "parameters", "file size")


def prompt_values(features: Features) -> list[float]:
    own = BROADER_KIND.get(features.kind, features.kind)
    return [*_numeric_values(features), *(own == kind for kind in _KINDS)]


def run_inputs(prompt_tokens: Sequence[float], answer_tokens: Sequence[float], tags: Sequence[Tag]) -> Matrix:
    """For time, compute and memory. The node is left out: the running estimates below already know it."""
    columns = [prompt_tokens, answer_tokens, [tag.billions for tag in tags], [tag.file_bytes for tag in tags]]
    return np.ascontiguousarray(np.array(columns, dtype=np.float32).T)
