"""How far a tag's mean answer is above its typical one.

Lengths are predicted in logarithms, which gives the typical answer. But a model that now and then rambles on
holds its slot far longer than that on average, and a queue goes by the average.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from lmedge_predictors.tag import Tag

_MEMORY_ROWS = 1_000
# Until then a tag is taken to be like the others.
_TRUSTED_ROWS = 30
# The first errors are those of the prior, which the running offsets soon remove.
_SETTLING_ROWS = 5
_LARGEST_ERROR = 3.0


@dataclass(slots=True)
class _Errors:
    rows: int = 0
    mean: float = 0.0
    mean_exp: float = 1.0

    def add(self, error: float) -> None:
        self.rows = min(self.rows + 1, _MEMORY_ROWS)
        self.mean += (error - self.mean) / self.rows
        self.mean_exp += (math.exp(error) - self.mean_exp) / self.rows

    def factor(self, otherwise: float) -> float:
        """An error that all rows share cancels out."""
        return otherwise + (self.mean_exp / math.exp(self.mean) - otherwise) * self.rows / (self.rows + _TRUSTED_ROWS)


class Tails:
    def __init__(self) -> None:
        self._all = _Errors()
        self._tags: dict[tuple[str, bool], _Errors] = defaultdict(_Errors)
        self._seen: dict[tuple[str, bool, str], int] = defaultdict(int)

    def factors(self, tags: Sequence[tuple[Tag, bool]]) -> list[float]:
        usual, known = self._all.factor(1.0), self._tags.get
        return [own.factor(usual) if (own := known((tag.key, thinks))) else usual for tag, thinks in tags]

    def wants(self, tag: Tag, thinks: bool) -> bool:
        return self._tags[tag.key, thinks].rows < _MEMORY_ROWS

    def observe(self, tag: Tag, thinks: bool, kind: str, log_error: float) -> None:
        self._seen[tag.key, thinks, kind] += 1
        if self._seen[tag.key, thinks, kind] > _SETTLING_ROWS:
            for errors in (self._all, self._tags[tag.key, thinks]):
                errors.add(min(max(log_error, -_LARGEST_ERROR), _LARGEST_ERROR))
