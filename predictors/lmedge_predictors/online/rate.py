"""One of a node's rates, for each unit of model size."""

import math
from dataclasses import dataclass

from lmedge_predictors.tag import Tag

_NODE_GAIN = 0.2
_LEAST_TAG_GAIN = 0.05
# Two samples in a row that are off by this factor, the same way, are a change and not noise.
_CHANGE = math.log(1.45)
_SETTLED_SAMPLES = 3
_LARGEST_STEP = math.log(2)


@dataclass(slots=True)
class _TagRate:
    digest: str
    offset: float
    samples: float


class Rate:
    """A level that follows the node quickly, and for each tag a ratio to it that moves slowly.

    So a node that slows down is known to be slow for all its tags, whichever of them showed it. All of
    it is in logarithms, where an outlier either way counts alike.
    """

    def __init__(self, prior: float) -> None:
        self.samples = 0
        self._prior = prior
        self._level = 0.0
        self._tags: dict[str, _TagRate] = {}
        self._usual_offset = 0.0
        self._last_surprise = 0.0
        self._best_level = -math.inf

    @property
    def typical(self) -> float | None:
        """The guess for a tag never measured here. None until some tag has been."""
        return math.exp(self._level + self._usual_offset) if self._tags else None

    @property
    def share_of_best(self) -> float:
        return math.exp(min(self._level - self._best_level, 0))

    def knows(self, tag: Tag) -> bool:
        return tag.key in self._tags

    def of(self, tag: Tag) -> float:
        own = self._tags.get(tag.key)
        return math.exp(self._level + own.offset) if own else self.typical or self._prior

    def add(self, tag: Tag, sample: float, weight: float = 1.0) -> None:
        self.samples += 1
        self.forget_if_replaced(tag)
        if not self._tags:
            self._level, self._best_level, self._last_surprise = math.log(sample), -math.inf, 0.0
        if (own := self._tags.get(tag.key)) is None:
            self._tags[tag.key] = _TagRate(tag.digest, math.log(sample) - self._level, weight)
        else:
            own.digest = tag.digest or own.digest
            self._follow(own, math.log(sample) - self._level - own.offset, weight)
        self._usual_offset = sum(rate.offset for rate in self._tags.values()) / len(self._tags)

    def forget_if_replaced(self, tag: Tag) -> None:
        if (own := self._tags.get(tag.key)) and own.digest and tag.digest and own.digest != tag.digest:
            del self._tags[tag.key]

    def _follow(self, own: _TagRate, surprise: float, weight: float) -> None:
        own.samples += weight
        last, self._last_surprise = self._last_surprise, surprise
        if last * surprise > 0 and min(abs(last), abs(surprise)) > _CHANGE * (1.5 - weight / 2):
            self._level += min(last, surprise, key=abs)
            self._last_surprise = 0.0
        else:
            # One stall says little, unless there is nothing else to go by.
            if own.samples >= _SETTLED_SAMPLES:
                surprise = min(max(surprise, -_LARGEST_STEP), _LARGEST_STEP)
            node_gain = _NODE_GAIN * weight
            self._level += node_gain * surprise
            own.offset += max(weight / own.samples - node_gain, _LEAST_TAG_GAIN * weight) * surprise
        if own.samples >= _SETTLED_SAMPLES:
            self._best_level = max(self._best_level, self._level)
