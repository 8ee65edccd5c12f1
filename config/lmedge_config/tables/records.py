"""What reading a table gives, whatever its format."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

_GAPS = re.compile(r"[\s-]+")
_INVISIBLE = re.compile("[\ufeff\u200b]")


class TableError(Exception):
    """The file cannot be read at all. The message names it."""


@dataclass(frozen=True, slots=True)
class Record:
    """A CSV's values are its cells as text, untrimmed. JSON's keep their types."""

    line: int  # where the row starts
    fields: dict[str, Any]
    delimiter: str | None = field(default=None, compare=False)  # None in JSON
    # The row as it was written, for writing it out again. A CSV's names may repeat, and be more than its values.
    names: Sequence[str] = field(default=(), compare=False)
    values: Sequence[Any] = field(default=(), compare=False)


@dataclass(frozen=True, slots=True)
class BadRow:
    line: int
    problem: str


@functools.lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    return _GAPS.sub("_", _INVISIBLE.sub("", unicodedata.normalize("NFKC", name)).strip().lower())
