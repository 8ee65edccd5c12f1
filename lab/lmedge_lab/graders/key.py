"""What a right answer looks like."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol

from lmedge_predictors.request import ToolCall

GraderName = Literal["number", "choice", "text", "similarity", "code"]


@dataclass(frozen=True)
class AnswerKey:
    grader: GraderName
    right: tuple[str, ...]
    """Any one of these will do. For code, the tests."""
    wrong: tuple[str, ...] = ()
    """Known wrong answers, for text and similarity."""
    stub: str = ""
    """For code: the start of the program, which the reply may repeat or continue."""
    entry_point: str = ""


class RuleKey(Protocol):
    """The key of a generated task that has many right answers. It grades a reply itself."""

    grader: ClassVar[str]

    @property
    def right(self) -> tuple[str, ...]:
        """All that a right answer must meet, as text for a listing and for the question's id."""

    def accepts(self, reply: str, calls: Sequence[ToolCall]) -> bool: ...


Key = AnswerKey | RuleKey
