"""Puzzles of order and of truth."""

from itertools import pairwise
from random import Random

from lmedge_lab.graders.key import AnswerKey
from lmedge_lab.profiler.generated.vocabulary import NAMES
from lmedge_lab.profiler.question import Question, instructed

_PLACES = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")


def race(chance: Random, level: int) -> Question:
    order = chance.sample(NAMES, (3, 4, 6, 9)[level - 1])
    clues = [
        f"{behind} finished after {ahead}." if level > 1 and chance.random() < 0.5 else f"{ahead} beat {behind}."
        for ahead, behind in pairwise(order)
    ]
    if level > 1:
        chance.shuffle(clues)
    place = chance.randrange(3) if level == 1 else chance.randrange(1, len(order) - 1)
    text = f"A logic puzzle: {len(order)} people ran a race, with no ties. {' '.join(clues)} Who came {_PLACES[place]}?"
    return instructed(text, AnswerKey("text", (order[place],), (*order[:place], *order[place + 1 :])))


def liars(chance: Random, level: int) -> Question:
    people = chance.sample(NAMES, (2, 4, 7, 11)[level - 1])
    honest = {person: chance.random() < 0.5 for person in people}
    # A true claim from the honest and a false one from a liar both come to this.
    claims = [
        f"{speaker} says that {subject} {'tells the truth' if honest[speaker] == honest[subject] else 'lies'}."
        for subject, speaker in pairwise(people)
    ]
    if level > 2:
        chance.shuffle(claims)
    text = (
        f"Suppose that each of {len(people)} people either always tells the truth or always lies. "
        f"We know that {people[0]} {'tells the truth' if honest[people[0]] else 'lies'}. {' '.join(claims)} "
        "How many of them tell the truth?"
    )
    return instructed(text, AnswerKey("number", (str(sum(honest.values())),)))
