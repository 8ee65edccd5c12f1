"""The topics of the built-in quiz, and the order in which they take turns."""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import NamedTuple

from lmedge_lab.profiler.generated import (
    choices,
    errands,
    instructions,
    logic,
    maths,
    orders,
    reports,
    strings,
    tracing,
)
from lmedge_lab.profiler.question import ANSWER_TOKENS, Question

EASIEST, HARDEST = 1, 4

# A wordy model needs room to work a problem out, and a reply that is cut off before its answer is wrong.
_PROBLEM_TOKENS = (320, 512, 1_024, ANSWER_TOKENS)
_PROSE_TOKENS = (160, 160, 160, 160)


class Topic(NamedTuple):
    make: Callable[[Random, int], Question]
    skill: str
    max_tokens: tuple[int, ...] = _PROBLEM_TOKENS  # by level


# These names are stored in the progress file. A change to what a maker writes needs a new name, or else tags that
# are profiled later would get other questions than the earlier ones had.
TOPICS = {
    "word problem": Topic(maths.word_problem, "maths"),
    "arithmetic": Topic(maths.arithmetic, "maths"),
    "number property": Topic(choices.number_property, "maths"),
    "weekday": Topic(choices.weekday, "logic"),
    "race": Topic(logic.race, "logic"),
    "liars": Topic(logic.liars, "logic"),
    "program": Topic(tracing.trace_program, "code"),
    "letters": Topic(strings.string_task, "words"),
    "word list": Topic(strings.list_task, "words"),
    "instructions": Topic(instructions.note_under_rules, "instructions", _PROSE_TOKENS),
    "orders": Topic(orders.orders_as_json, "extraction", (128, 160, 320, 448)),
    "errand": Topic(errands.errand, "tools", (192, 192, 384, 512)),
    "report": Topic(reports.report_summary, "summary", _PROSE_TOKENS),
}
# The four everyday tasks come twice, since each is the only evidence of its kind, and their answers are short.
ROTATION = (
    *("report", "orders", "word problem", "instructions", "errand", "program", "race", "arithmetic"),
    *("report", "orders", "weekday", "instructions", "errand", "word list", "liars", "number property", "letters"),
)


def make_question(seed: int, turn: int, topic: str, level: int) -> Question:
    make, skill, max_tokens = TOPICS[topic]
    return replace(make(Random(f"{seed}/{turn}"), level), max_tokens=max_tokens[level - 1], skill=skill)
