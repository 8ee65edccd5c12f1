"""Each built-in question is solved again here, from its text alone."""

import contextlib
import hashlib
import io
import itertools
import re
from collections import Counter
from datetime import date
from fractions import Fraction
from graphlib import TopologicalSorter
from random import Random

import pytest

from lmedge_lab.graders.grading import Graders
from lmedge_lab.profiler.generated.fixed import LEVELS, PROBLEMS, built_in_questions
from lmedge_lab.profiler.generated.topics import TOPICS

DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
PLACES = ["first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth"]


def numbers(text):
    return [int(number) for number in re.findall(r"\d+", text)]


def only_option(text, fits):
    (letter,) = [letter for letter, option in re.findall(r"^([A-E])\. (.+)$", text, re.MULTILINE) if fits(option)]
    return letter


def arithmetic(text):
    return eval(re.sub(r"\d+", r"Fraction(\g<0>)", re.search(r"[(\d].*\d", text)[0]))


def word_problem(text):
    held = Fraction(numbers(text)[0])
    for verb, rest in re.findall(r"Then \w+ (\w+) ([^.]+)\.", text):
        n, last = numbers(rest)[0], numbers(rest)[-1]
        after = {"finds": held + n, "loses": held - n, "buys": held + n * last, "gives": held * (100 - n) / 100}
        held = held % n if verb == "packs" else after[verb]
        assert held > 0
    return held


def trace_program(text):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(text.split("```")[1].removeprefix("python"), {})
    return printed.getvalue().strip()


def race(text):
    ahead = {behind: [first] for first, behind in re.findall(r"(\w+) beat (\w+)", text)}
    ahead |= {behind: [first] for behind, first in re.findall(r"(\w+) finished after (\w+)", text)}
    order = list(TopologicalSorter(ahead).static_order())
    assert all(ahead[second] == [first] for first, second in itertools.pairwise(order))
    return order[PLACES.index(re.search(r"came (\w+)", text)[1])]


def liars(text):
    known, truthful = re.search(r"know that (\w+) (tells|lies)", text).groups()
    claims = re.findall(r"(\w+) says that (\w+) (tells|lies)", text)
    people = [known, *(speaker for speaker, _, _ in claims)]
    worlds = (dict(zip(people, row, strict=True)) for row in itertools.product((True, False), repeat=len(people)))
    (world,) = [
        world
        for world in worlds
        if world[known] == (truthful == "tells")
        and all(world[speaker] == (world[subject] == (verb == "tells")) for speaker, subject, verb in claims)
    ]
    return sum(world.values())


def weekday(text):
    named = DAYS.index(re.search("|".join(DAYS), text)[0])
    if dates := [date.fromisoformat(found) for found in re.findall(r"\d{4}-\d\d-\d\d", text)]:
        assert dates[0].weekday() == named
    days = (dates[1] - dates[0]).days if dates else numbers(text)[0]
    return only_option(text, DAYS[(named + days) % 7].__eq__)


def number_property(text):
    if "prime" in text:
        return only_option(text, lambda n: all(int(n) % factor for factor in range(2, int(n))))
    return only_option(text, lambda n: int(n) % numbers(text)[0] == 0)


def string_task(text):
    quoted = re.findall(r'"(.+?)"', text)
    if "How many" in text:
        return Counter(quoted[1])[quoted[0]]
    if "backwards" in text:
        return "".join(reversed(quoted[0]))
    return "".join(re.findall(r"\b\w" if "first letter" in text else r"\w\b", quoted[0]))


def list_task(text):
    step = -1 if "reversed" in text else 1
    words = re.search(r": (.+?)\.", text)[1].split(", ")
    return sorted(word[::step] for word in words)[numbers(text)[0] - 1][::step]


@pytest.mark.parametrize("maker", [TOPICS[name].make for name in PROBLEMS], ids=lambda maker: maker.__name__)
async def test_every_answer_is_right_and_its_grader_agrees(maker):
    for level, seed in itertools.product(LEVELS, range(20)):
        question = maker(Random(seed), level)
        solved = str(globals()[maker.__name__](question.prompt))
        assert question.key.right == (solved,), question.prompt
        assert await Graders().grade(f"Let me see.\n**Answer:** {solved}", question.key, question.prompt)
        assert not await Graders().grade(f"Answer: 1{solved}1", question.key, question.prompt)


def test_a_seed_gives_the_same_distinct_questions_and_a_longer_list_extends_a_shorter():
    many = built_in_questions(200)
    assert len({question.prompt for question in many}) == 200
    assert built_in_questions(30) == many[:30] != built_in_questions(30, seed=1)


def test_the_fixed_series_is_that_of_the_first_release():
    text = "\n".join(question.prompt + question.id for question in built_in_questions(900))
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "d06bae2d6ed9ab54"
