"""The built-in questions. Each maker takes a source of chance and a level from 1 to 4, and computes its answer."""

from itertools import count
from random import Random

from lmedge_lab.profiler.generated import choices, logic, maths, strings, tracing
from lmedge_lab.profiler.question import Question

# The two counts share no factor, so any few questions in a row differ in both kind and level.
MAKERS = (
    maths.word_problem,
    choices.weekday,
    tracing.trace_program,
    logic.race,
    strings.string_task,
    maths.arithmetic,
    logic.liars,
    choices.number_property,
    strings.list_task,
)
LEVELS = (1, 3, 2, 4)


def built_in_questions(wanted: int, seed: int = 0) -> list[Question]:
    """A longer list starts with the shorter one, so that a second run can add to the first."""
    questions: dict[str, Question] = {}
    turns = count()
    while len(questions) < wanted:
        turn = next(turns)
        question = MAKERS[turn % len(MAKERS)](Random(f"{seed}/{turn}"), LEVELS[turn % len(LEVELS)])
        questions.setdefault(question.id, question)
    return list(questions.values())
