"""Short pieces of writing, under rules that a program can check."""

from random import Random

from lmedge_lab.graders.instructions import InstructionsKey, Rule, RuleName
from lmedge_lab.profiler.generated.vocabulary import CITIES, WORDS
from lmedge_lab.profiler.question import Question

_SUBJECTS = ("a rainy day", "a train journey", "a street market", "an old house", "a long walk", "a busy morning")
_OPENINGS = ("Yesterday", "Today", "Sometimes", "Outside", "Suddenly")
_ENDINGS = ("see you soon", "that is all", "more news tomorrow", "wish you were here")
_WORDINGS: dict[RuleName, str] = {
    "most words": "Use at most {} words.",
    "uses": 'Include the word "{}".',
    "avoids": 'Never use the word "{}".',
    "begins": 'Begin with the word "{}".',
    "ends": 'End with the words "{}".',
    "capitals": "Use capital letters only.",
    "lower case": "Use lower-case letters only.",
    "no commas": "Use no commas.",
    "bullets": 'Give it as exactly {} bullet points, each on a line that starts with "- ".',
}


def note_under_rules(chance: Random, level: int) -> Question:
    word, other_word = chance.sample(WORDS, 2)
    easy = [Rule("uses", word), Rule("begins", chance.choice(_OPENINGS))]
    harder = [
        Rule("ends", chance.choice(_ENDINGS)),
        Rule(chance.choice(("capitals", "lower case"))),
        Rule("no commas"),
        Rule("bullets", str(chance.randint(2, 4))),
    ]
    hardest = [Rule("avoids", chance.choice(("the", "and"))), Rule("uses", other_word)]
    rules = [Rule("most words", str((60, 50, 40, 30)[level - 1]))]
    rules += chance.sample(easy, (1, 2, 2, 2)[level - 1])
    rules += chance.sample(harder, (0, 0, 2, 3)[level - 1])
    rules += hardest if level == 4 else []
    task = (
        f"Write a short note about {chance.choice(_SUBJECTS)} in {chance.choice(CITIES)}. "
        f"{' '.join(_WORDINGS[name].format(value) for name, value in rules)} Reply with the note alone."
    )
    return Question(task, InstructionsKey(tuple(rules), task))
