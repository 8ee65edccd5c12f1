"""A series of problems whose levels do not adapt. The simulator uses it, and version 1 of the progress file did."""

from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

from lmedge_lab.profiler.generated.topics import make_question
from lmedge_lab.profiler.question import Question

# The two counts share no factor, so any few questions in a row differ in both topic and level.
PROBLEMS = (
    *("word problem", "weekday", "program", "race", "letters"),
    *("arithmetic", "liars", "number property", "word list"),
)
LEVELS = (1, 3, 2, 4)


class Problem(NamedTuple):
    turn: int
    topic: str
    level: int
    question: Question


def fixed_series(seed: int) -> Iterator[Problem]:
    """It has no end, and repeats no question."""
    seen = set()
    for turn in count():
        topic, level = PROBLEMS[turn % len(PROBLEMS)], LEVELS[turn % len(LEVELS)]
        question = make_question(seed, turn, topic, level)
        if question.id not in seen:
            seen.add(question.id)
            yield Problem(turn, topic, level, question)


def built_in_questions(wanted: int, seed: int = 0) -> list[Question]:
    """A longer list starts with the shorter one."""
    return [problem.question for problem in islice(fixed_series(seed), wanted)]
