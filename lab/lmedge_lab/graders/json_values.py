"""Grades a reply by the JSON that it holds."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from lmedge_predictors.request import ToolCall

_OPENING = re.compile(r"[{\[]")
# Each mistake costs a pass over the reply so far, and a reply with more values than this has no one answer.
_MOST_VALUES = 1_000
_NUMERAL = re.compile(r"-?\d{1,15}(\.\d{1,15})?")


@dataclass(frozen=True)
class JsonKey:
    grader: ClassVar[str] = "json"
    wanted: str  # as JSON

    @property
    def right(self) -> tuple[str, ...]:
        return (self.wanted,)

    def accepts(self, reply: str, calls: Sequence[ToolCall]) -> bool:
        """Prose and a code fence may surround the JSON. Of several values, the last is the answer."""
        given, wanted = _last_value(reply), json.loads(self.wanted)
        if isinstance(wanted, list) and isinstance(given, dict) and len(given) == 1:
            # Models that are trained to return an object put a list under a name of their own.
            (given,) = given.values()
        elif isinstance(wanted, dict) and isinstance(given, list) and len(given) == 1:
            (given,) = given
        return is_same_value(given, wanted)


def is_same_value(given: object, wanted: object) -> bool:
    """Case, a plural's "s", quotes around a number and the order of a list do not count."""
    if isinstance(wanted, dict):
        fields = {name.casefold(): value for name, value in given.items()} if isinstance(given, dict) else {}
        return fields.keys() == wanted.keys() and all(is_same_value(fields[name], wanted[name]) for name in wanted)
    if isinstance(wanted, list):
        items = given if isinstance(given, list) else []
        return len(items) == len(wanted) and all(any(is_same_value(item, one) for item in items) for one in wanted)
    if isinstance(wanted, str):
        return isinstance(given, str) and _stem(given) == _stem(wanted)
    if isinstance(given, str) and _NUMERAL.fullmatch(given):
        return float(given) == wanted
    return given == wanted and isinstance(given, bool) == isinstance(wanted, bool)


def _stem(text: str) -> str:
    return text.strip().casefold().removesuffix("s")


def _last_value(reply: str) -> object:
    """The last object or list that is not inside another, or None."""
    value, position = None, 0
    for _ in range(_MOST_VALUES):
        if not (opening := _OPENING.search(reply, position)):
            return value
        try:
            value, position = json.JSONDecoder().raw_decode(reply, opening.start())
        except json.JSONDecodeError as error:
            # What was read up to the mistake belongs to the broken value, and is no answer by itself.
            position = max(error.pos, opening.end())
        except (ValueError, RecursionError):
            return None
    return None
