"""Grades a reply by the tool that it calls."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from lmedge_lab.graders.json_values import is_same_value
from lmedge_predictors.request import ToolCall


@dataclass(frozen=True)
class ToolCallKey:
    grader: ClassVar[str] = "tool call"
    name: str
    arguments: str  # as JSON

    @property
    def right(self) -> tuple[str, ...]:
        return self.name, self.arguments

    def accepts(self, reply: str, calls: Sequence[ToolCall]) -> bool:
        """A call that is only written out in the text is wrong, because no client would run it."""
        if len(calls) != 1 or calls[0].name != self.name:
            return False
        return is_same_value(calls[0].arguments, json.loads(self.arguments))
