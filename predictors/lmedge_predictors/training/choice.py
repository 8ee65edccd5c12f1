"""Whether one set of accuracy predictions chooses better among tags than another, on prompts that several answered.

The choice is the smallest tag within a θ of 0.1. It takes 20 held-out prompts, on 10 of which the choices differ. The
new choice must be right more often, or give its right answers from smaller tags at a loss within θ. It must also be
right 25 points more often than a blind guess, since questions that all tags fail say nothing of easier ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from statistics import mean
from typing import NamedTuple

from lmedge_config.schema import Routing
from lmedge_predictors.evidence.tallies import LEAST_ABOVE_LUCK, luck_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.training import measures
from lmedge_predictors.training.split import prompt_numbers

THETA = Routing().theta
_LEAST_PROMPTS, _LEAST_DIFFERENT = 20, 10


class _Choice(NamedTuple):
    place: int
    right: float
    saved: float  # the share of the largest tag's size


def smallest_within_theta(accuracy: Sequence[float], sizes: Sequence[float], theta: float = THETA) -> int:
    """The place of the tag that one idle node would finish first with."""
    floor = (1 - theta) * max(accuracy)
    return min((i for i, own in enumerate(accuracy) if own >= floor), key=sizes.__getitem__)


def chooses_better(rows: Sequence[Observation], new: Vector, old: Vector) -> bool:
    """Either the chosen tag is more often right, or right answers come from smaller tags at a loss of accuracy
    within θ. `new` and `old` are the log-odds for each row."""
    by_prompt: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for i, prompt in enumerate(prompt_numbers(rows).tolist()):
        by_prompt[prompt][rows[i].tag.key].append(i)
    shared = [list(by_tag.values()) for by_tag in by_prompt.values() if len(by_tag) > 1]
    if len(shared) < _LEAST_PROMPTS:
        return False
    with_new, with_old = (_choices(rows, shared, log_odds) for log_odds in (new, old))
    if sum(first != second for first, second in zip(with_new, with_old, strict=True)) < _LEAST_DIFFERENT:
        return False
    new_right, old_right = (sum(each.right for each in choices) for choices in (with_new, with_old))
    if new_right / len(shared) < mean(luck_of(row.features) for row in rows) + LEAST_ABOVE_LUCK:
        return False
    new_saved, old_saved = (sum(each.right * each.saved for each in choices) for choices in (with_new, with_old))
    return new_right > old_right or (new_right >= (1 - THETA) * old_right and new_saved > old_saved)


def _choices(rows: Sequence[Observation], shared: list[list[list[int]]], log_odds: Vector) -> list[_Choice]:
    """`shared` has, for each prompt and each tag that answered it, the indexes of its rows."""
    chances, choices = measures.chances(log_odds).tolist(), []
    for tags in shared:
        sizes = [rows[own[0]].tag.read_gb for own in tags]
        place = smallest_within_theta([chances[own[0]] for own in tags], sizes)
        right = mean(float(bool(rows[i].correct)) for i in tags[place])
        choices.append(_Choice(place, right, 1 - sizes[place] / max(sizes)))
    return choices
