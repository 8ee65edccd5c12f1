"""What a right answer looks like."""

from dataclasses import dataclass
from typing import Literal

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
