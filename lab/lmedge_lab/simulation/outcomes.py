"""Prompts, each with what every tag would answer. The router is never shown these."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random
from statistics import NormalDist
from typing import NamedTuple

from lmedge_lab.evaluation.outcomes import features_of, request_of
from lmedge_lab.prompt_text import CHARS_PER_TOKEN
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.tag import Tag

# Of an answer's log length around the prior: what all tags share on a prompt, and what is each tag's own.
_PROMPT_SPREAD, _TAG_SPREAD = 0.4, 0.35
# A prompt that is hard for one tag tends to be hard for the others.
_SHARED_LUCK = 0.6
_NORMAL = NormalDist()


class Outcome(NamedTuple):
    tokens: int  # as Ollama counts them, with the one that ends the answer
    correct: bool


@dataclass(frozen=True)
class Question:
    text: str
    kind: str
    outcomes: Mapping[str, Outcome]  # by tag


@dataclass(frozen=True)
class Source:
    label: str
    """Says where the outcomes come from, for tables and reports."""
    measured: Sequence[Question]
    warm_up: Sequence[Question]
    fitted: Predictor

    def predictor(self) -> Predictor:
        """A copy, so that no run learns from another."""
        return copy.deepcopy(self.fitted)


def drawn_question(text: str, tags: Sequence[Tag], untrained: Predictor) -> Question:
    """A draw depends only on the text and the tag, so scenarios that share a tag share its answers."""
    features = features_of(text)
    shared = Random(text)
    length, luck = shared.gauss(0, _PROMPT_SPREAD), shared.gauss(0, math.sqrt(_SHARED_LUCK))
    outcomes = {}
    for tag in tags:
        expected = untrained.predict(request_of(text), features, [tag])
        [accuracy], [typical_tokens] = expected.accuracy, expected.answer_tokens
        own = Random(f"{tag.key} {text}")
        tokens = max(round(typical_tokens * math.exp(length + own.gauss(0, _TAG_SPREAD))), 2)
        correct = _NORMAL.cdf(luck + own.gauss(0, math.sqrt(1 - _SHARED_LUCK))) < accuracy
        outcomes[tag.key] = Outcome(tokens, correct)
    return Question(text, features.kind, outcomes)


def answer_text(number: int, tokens: int) -> str:
    """Filler that the stand-in Ollama streams as exactly this many tokens. No two requests get the same."""
    characters, phrase = int((tokens - 1) * CHARS_PER_TOKEN), f"Answer {number} goes on like this. "
    return (phrase * (characters // len(phrase) + 1))[:characters]
