"""A prompt with its answer key."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from string import ascii_uppercase

from lmedge_lab.graders.key import AnswerKey, GraderName, Key
from lmedge_predictors.request import Tool

ANSWER_TOKENS = 1_536

# Several wordings, so that a predictor cannot take one of them for a sign of difficulty.
_INSTRUCTIONS: dict[GraderName, tuple[str, ...]] = {
    "number": (
        'End with "Answer:" and the number.',
        'On the last line, write "Answer:" followed by the number alone.',
        'Finish with the final number, after the word "Answer:".',
    ),
    "choice": (
        'End with "Answer:" and the letter.',
        'On the last line, write "Answer:" followed by the letter of your choice.',
        'Pick one, and give its letter after the word "Answer:".',
    ),
    "text": (
        'End with "Answer:" and the result.',
        'On the last line, write "Answer:" followed by the result alone.',
        'Finish with the result, after the word "Answer:".',
    ),
    "similarity": ("Answer in one sentence.", "Reply with one short sentence."),
    "code": ("Complete this Python function. Reply with the whole function in one code block.",),
}


@dataclass(frozen=True)
class Question:
    prompt: str
    key: Key
    tools: tuple[Tool, ...] = field(default=(), hash=False)
    max_tokens: int = ANSWER_TOKENS
    skill: str = ""  # the column of the closing table in which a built-in question counts

    @cached_property
    def id(self) -> str:
        """A changed prompt or answer makes a new question."""
        return _digest([self.prompt, self.key.grader, *self.key.right, *(tool.name for tool in self.tools)])[:20]


def instructed(text: str, key: AnswerKey) -> Question:
    """The question, with a request for an answer in a form that can be graded."""
    wordings = _INSTRUCTIONS[key.grader]
    return Question(f"{text}\n\n{wordings[int(_digest([text]), 16) % len(wordings)]}", key)


def with_options(stem: str, options: Sequence[str]) -> str:
    return "\n".join([stem, *(f"{letter}. {text}" for letter, text in zip(ascii_uppercase, options, strict=False))])


def _digest(texts: Sequence[str]) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()
