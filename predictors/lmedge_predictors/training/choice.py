"""Whether one set of accuracy predictions chooses better among tags than another, on prompts that several answered."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import mean

import numpy as np

from lmedge_config.schema import Routing
from lmedge_predictors.observation import Observation
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.training import measures
from lmedge_predictors.training.split import prompt_numbers

THETA = Routing().theta
_LEAST_PROMPTS, _LEAST_DIFFERENT = 20, 10


def smallest_within_theta(accuracy: Sequence[float], sizes: Sequence[float], theta: float = THETA) -> int:
    """The place of the tag that one idle node would finish first with."""
    floor = (1 - theta) * max(accuracy)
    return min((i for i, own in enumerate(accuracy) if own >= floor), key=sizes.__getitem__)


def chooses_better(rows: Sequence[Observation], new: Vector, old: Vector) -> bool:
    """Either the chosen tag is clearly more often right, or right answers clearly come from smaller tags at a loss
    of accuracy within θ. `new` and `old` are the log-odds for each row."""
    by_prompt: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for i, prompt in enumerate(prompt_numbers(rows).tolist()):
        by_prompt[prompt][rows[i].tag.key].append(i)
    shared = [list(by_tag.values()) for by_tag in by_prompt.values() if len(by_tag) > 1]
    if len(shared) < _LEAST_PROMPTS:
        return False
    (new_right, new_saved), (old_right, old_saved) = (_outcomes(rows, shared, values) for values in (new, old))
    if _is_clear(new_right - old_right):
        return True
    return bool(new_right.sum() >= (1 - THETA) * old_right.sum()) and _is_clear(new_saved - old_saved)


def _outcomes(rows: Sequence[Observation], shared: list[list[list[int]]], log_odds: Vector) -> tuple[Vector, Vector]:
    """For each prompt: whether the chosen tag was right, and if so the share of the largest size that it saved."""
    chances, right, saved = measures.chances(log_odds).tolist(), [], []
    for tags in shared:
        sizes = [rows[own[0]].tag.read_gb for own in tags]
        choice = smallest_within_theta([chances[own[0]] for own in tags], sizes)
        right.append(mean(bool(rows[i].correct) for i in tags[choice]))
        saved.append(right[-1] * (1 - sizes[choice] / max(sizes)))
    return np.array(right, dtype=float), np.array(saved, dtype=float)


def _is_clear(gains: Vector) -> bool:
    return bool(np.count_nonzero(gains) >= _LEAST_DIFFERENT) and measures.is_above_chance(gains)
