"""The questions that all tags share, in rounds: a user's own, or built-in ones whose levels follow the answers."""

from collections.abc import Mapping, Sequence
from itertools import count, islice
from statistics import median_low
from typing import Protocol

from lmedge_lab.profiler.generated.fixed import fixed_series
from lmedge_lab.profiler.generated.topics import EASIEST, HARDEST, ROTATION, TOPICS, make_question
from lmedge_lab.profiler.progress import Picked, Progress
from lmedge_lab.profiler.question import Question
from lmedge_proxy.status import TagStatus

USUAL_QUESTIONS = 72

_FIRST_LEVEL = 2
_LEAST_ROUND_QUESTIONS = 4
# A run of version 1 may have left questions unanswered. This many in a row mark the end of what it asked.
_LONGEST_GAP = 12


class Quiz(Protocol):
    size: int
    questions: list[Question]
    """Those picked so far, in the order in which they are asked."""

    def pick_round(self) -> list[Question]:
        """Adds questions up to the end of the next round, and returns them."""


def round_end(place: int) -> int:
    """The end of the round that holds this place, from 0. Rounds end at 4, 8, 12, 16, 20, 25, 31 and so on.

    Longer rounds need fewer loads. Growing by a quarter keeps the unfinished round to a fifth of a stopped run.
    """
    end = 0
    while end <= place:
        end += max(_LEAST_ROUND_QUESTIONS, end // 4)
    return end


def can_answer(tag: TagStatus, question: Question) -> bool:
    return not question.tools or "tools" in tag.capabilities


class FixedQuiz:
    def __init__(self, questions: Sequence[Question]) -> None:
        self.size, self.questions = len(questions), list(questions)

    def pick_round(self) -> list[Question]:
        return []


class AdaptiveQuiz:
    """Each pick is saved before it is asked, so a resumed run and a tag that comes later get the same questions."""

    def __init__(self, size: int, seed: int, tags: Mapping[str, TagStatus], progress: Progress) -> None:
        self.size, self._seed, self._tags, self._progress = size, seed, tags, progress
        self.questions: list[Question] = []
        self._picks: list[Picked] = []
        self._prompts: set[str] = set()
        if not self._saved_picks():
            _adopt_fixed_series(seed, progress)
        for pick in self._saved_picks():
            if len(self.questions) < size and pick.topic in TOPICS and EASIEST <= pick.level <= HARDEST:
                self._keep(pick, _question_of(pick))

    def pick_round(self) -> list[Question]:
        start, levels = len(self.questions), self._levels()
        end = min(round_end(start), self.size)
        # A topic that has no answers yet starts where the others have got to.
        usual = median_low(levels.values()) if levels else _FIRST_LEVEL
        turns = count(max((pick.turn for pick in self._saved_picks()), default=-1) + 1)
        while len(self.questions) < end:
            topic = ROTATION[(turn := next(turns)) % len(ROTATION)]
            question = _question_of(pick := Picked(self._seed, turn, topic, levels.get(topic, usual)))
            # Labels are matched by their prompt alone, so a prompt must not come again with other tools.
            if question.prompt not in self._prompts and any(can_answer(tag, question) for tag in self._tags.values()):
                self._progress.add(pick)
                self._keep(pick, question)
        return self.questions[start:]

    def _saved_picks(self) -> list[Picked]:
        return [pick for pick in self._progress.picks.values() if pick.seed == self._seed]

    def _keep(self, pick: Picked, question: Question) -> None:
        if question.prompt not in self._prompts:
            self._picks.append(pick)
            self._prompts.add(question.prompt)
            self.questions.append(question)

    def _levels(self) -> dict[str, int]:
        """Each topic's next level: above its last answered question if all were right, below it if all were wrong."""
        levels = {}
        for pick, question in zip(self._picks, self.questions, strict=True):
            if grades := {self._progress.grades[digest].get(question.id) for digest in self._tags} - {None}:
                step = (True in grades) - (False in grades)
                levels[pick.topic] = min(max(pick.level + step, EASIEST), HARDEST)
        return levels


def preview(size: int, seed: int) -> list[Question]:
    """The questions of a quiz in which no level moves."""
    topics = (ROTATION[turn % len(ROTATION)] for turn in range(size))
    return [make_question(seed, turn, topic, _FIRST_LEVEL) for turn, topic in enumerate(topics)]


def _question_of(pick: Picked) -> Question:
    return make_question(pick.seed, pick.turn, pick.topic, pick.level)


def _adopt_fixed_series(seed: int, progress: Progress) -> None:
    """Version 1 of the file saved no picks, and its questions were the fixed series. Those answered open the quiz."""
    answered = {question for grades in progress.grades.values() for question in grades}
    series = fixed_series(seed)
    while found := [problem for problem in islice(series, _LONGEST_GAP) if problem.question.id in answered]:
        for turn, topic, level, _ in found:
            progress.add(Picked(seed, turn, topic, level))
