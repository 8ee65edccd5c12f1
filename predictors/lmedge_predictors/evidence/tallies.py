"""Counts labels so that tags can be compared: on the questions that two share, and within each source of labels."""

from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation
from lmedge_predictors.tag import Tag

LIVE = "live"
_QUESTIONS_KEPT = 100_000
# Even with no choices to pick from, a short answer is sometimes right by luck.
LEAST_LUCK = 0.05
# Where every tag mostly fails, the smallest does as well as any, and that says nothing of easier prompts.
LEAST_ABOVE_LUCK = 0.25


class Answerer(NamedTuple):
    """A digest, or the tag's name where an import gives no digest, in one mode."""

    weights: str
    thinks: bool


@dataclass(slots=True)
class Score:
    """A question counts once, however often it was asked, with the share of its answers that were right."""

    questions: int = 0
    right: float = 0.0
    ease: float = 0.0  # summed over the questions


@dataclass(slots=True)
class HeadToHead:
    questions: int = 0
    first_right: float = 0.0
    second_right: float = 0.0
    lucky: float = 0.0  # how many a blind guess would get right


@dataclass(slots=True)
class _Answers:
    """One answerer's, to one question."""

    score: Score  # the one that they count toward
    count: int = 0
    share_right: float = 0.0


class Tallies:
    def __init__(self) -> None:
        self.tags: dict[Answerer, Tag] = {}
        # By kind and the two answerers in their sorted order, and then by band of difficulty.
        # Easy and hard questions in one count would make every gap look smaller than it is on either.
        self.shared: dict[tuple[Kind, Answerer, Answerer], dict[int, HeadToHead]] = defaultdict(dict)
        # By kind and source, and then by answerer.
        self.scores: dict[tuple[Kind, str], dict[Answerer, Score]] = defaultdict(dict)
        self._questions: OrderedDict[tuple[Kind, int, str, str], dict[Answerer, _Answers]] = OrderedDict()

    def add(self, row: Observation, ease: float) -> None:
        kind, own = row.features.kind, Answerer(row.tag.digest or row.tag.key, row.thinks)
        self.tags[own] = row.tag
        band, luck = round(ease), luck_of(row.features)
        answered = self._answers_to((kind, band, row.features.prompt_hash, row.features.reply_to_hash))
        if is_new := own not in answered:
            score = self.scores[kind, _source_of(row)].setdefault(own, Score())
            score.questions += 1
            score.ease += ease
            answered[own] = _Answers(score)
        answers = answered[own]
        answers.count += 1
        change = (bool(row.correct) - answers.share_right) / answers.count
        answers.share_right += change
        answers.score.right += change
        for other, theirs in answered.items():
            if other != own:
                pair = self.shared[kind, min(own, other), max(own, other)].setdefault(band, HeadToHead())
                changes = change, theirs.share_right * is_new
                pair.questions += is_new
                pair.lucky += luck * is_new
                pair.first_right += changes[other < own]
                pair.second_right += changes[own < other]

    def _answers_to(self, question: tuple[Kind, int, str, str]) -> dict[Answerer, _Answers]:
        """A question that is dropped stays in the counts, but no later answer is paired with it."""
        answered = self._questions.setdefault(question, {})
        self._questions.move_to_end(question)
        if len(self._questions) > _QUESTIONS_KEPT:
            self._questions.popitem(last=False)
        return answered


def luck_of(features: Features) -> float:
    """The chance that a blind guess is right."""
    return max(1 / features.choices if features.choices > 1 else 0, LEAST_LUCK)


def _source_of(row: Observation) -> str:
    """Questions from one source are of like difficulty, unless it is a quiz, which adapts to the tags."""
    if row.profiling:
        return f"profile {row.tag.digest or row.tag.key}"
    return LIVE if row.tag.digest else f"import {row.label_run}"
