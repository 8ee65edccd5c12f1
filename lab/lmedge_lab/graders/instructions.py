"""Grades a piece of writing by whether it keeps the rules that it was given."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, assert_never

from lmedge_lab.graders.text import holds, words
from lmedge_predictors.request import ToolCall

RuleName = Literal["most words", "uses", "avoids", "begins", "ends", "capitals", "lower case", "no commas", "bullets"]

# A reply needs this many words that are not in the task, or echoing the rules' own words would pass.
_LEAST_OWN_WORDS = 3
_COPIED_WORDS = 7
_BULLET = re.compile(r"[-*•] +\S")


class Rule(NamedTuple):
    name: RuleName
    value: str = ""


@dataclass(frozen=True)
class InstructionsKey:
    grader: ClassVar[str] = "instructions"
    rules: tuple[Rule, ...]
    task: str

    @property
    def right(self) -> tuple[str, ...]:
        return tuple(" ".join(rule).strip() for rule in self.rules)

    def accepts(self, reply: str, calls: Sequence[ToolCall]) -> bool:
        said, task = words(reply), words(self.task)
        runs = (task[start : start + _COPIED_WORDS] for start in range(len(task) - _COPIED_WORDS + 1))
        if len(set(said) - set(task)) < _LEAST_OWN_WORDS or any(holds(said, run) for run in runs):
            return False
        return all(_keeps(reply, rule) for rule in self.rules)


def count_words(text: str) -> int:
    """As a person counts them: "well-known" and "don't" are one each, and a bullet is none."""
    return sum(any(map(str.isalnum, part)) for part in text.split())


def _keeps(reply: str, rule: Rule) -> bool:
    # `words` drops a leading article, which a rule may be about.
    said, wanted = re.findall(r"[^\W_]+", reply.casefold()), rule.value.casefold().split()
    match rule.name:
        case "most words":
            return count_words(reply) <= int(rule.value)
        case "uses":
            return holds(said, wanted) or f"{wanted[0]}s" in said
        case "avoids":
            return not holds(said, wanted)
        case "begins":
            return said[: len(wanted)] == wanted
        case "ends":
            return said[-len(wanted) :] == wanted
        case "capitals":
            return reply.isupper()
        case "lower case":
            return reply.islower()
        case "no commas":
            return "," not in reply
        case "bullets":
            return sum(bool(_BULLET.match(line.strip())) for line in reply.splitlines()) == int(rule.value)
    assert_never(rule.name)
