"""Finds earlier prompts that are near-duplicates of a new one, and says what their answers suggest.

Prompts are compared by the overlap (weighted Jaccard) of their word hashes. MinHash bands find the few worth
comparing, so the cost does not grow with the number remembered.
"""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.features.signature import BUCKETS, buckets_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import LENGTH, Outcome
from lmedge_predictors.tag import Lineup, Tag

_BANDS, _HASHES_PER_BAND = 6, 4
_RANKS = np.random.default_rng(0).integers(2**16, size=(BUCKETS, _BANDS * _HASHES_PER_BAND), dtype=np.uint16)
_PROMPTS_PER_BAND = 3
_LEAST_OVERLAP, _SAME = 0.7, 0.9
# Or one misspelt word would outweigh a sentence.
_MOST_RARITY = 3.0
_MAX_PROMPTS = 10_000
# The latest few answers to one prompt count; an outcome can change.
_MAX_WEIGHT = 8.0

# By target, tag, digest and thinking: the number of answers and their mean outcome.
_Results = dict[tuple[str, str, str, bool], tuple[float, float]]


@dataclass(slots=True, eq=False)
class _Prompt:
    buckets: NDArray[np.uint16]
    bands: tuple[int, ...]
    results: _Results = field(default_factory=dict)


class Match(NamedTuple):
    closeness: float
    is_identical: bool
    results: _Results


class Neighbours:
    def __init__(self) -> None:
        self._prompts: OrderedDict[tuple[str, str], _Prompt] = OrderedDict()
        self._by_band: dict[int, tuple[_Prompt, ...]] = {}
        self._prompts_with = np.zeros(BUCKETS)

    def observe(self, outcome: Outcome, observation: Observation) -> None:
        observed = outcome.observed(observation)
        if observed is None or not _has_words(observation.features) or (outcome is LENGTH and observation.cut_short):
            return
        results = self._remember(observation.features).results
        key = (outcome.target, observation.tag.key, observation.tag.digest, observation.thinks)
        weight, mean = results.get(key, (0.0, 0.0))
        results[key] = (min(weight + 1, _MAX_WEIGHT), mean + (observed - mean) / (weight + 1))

    def forget(self, target: str) -> None:
        for prompt in self._prompts.values():
            prompt.results = {key: result for key, result in prompt.results.items() if key[0] != target}

    def matches(self, features: Features) -> list[Match]:
        """What is known of each near-duplicate, weighted from 0 at the least overlap to 1 for nearly the same words."""
        if not self._prompts or not _has_words(features):
            return []
        rivals = {
            prompt: None
            for band in _bands(features.word_hashes, features.reply_to_hash)
            for prompt in self._by_band.get(band, ())
        }
        if same := self._prompts.get((features.prompt_hash, features.reply_to_hash)):
            rivals[same] = None
        if not rivals:
            return []
        # The prompt itself comes first, and all are weighed at once.
        lists = [buckets_of(features.word_hashes), *(prompt.buckets for prompt in rivals)]
        buckets = np.concatenate(lists, dtype=np.intp)
        starts = np.array([0, *accumulate(map(len, lists))][:-1])
        is_own = np.zeros(BUCKETS, dtype=bool)
        is_own[buckets[: len(lists[0])]] = True
        weights = self._rarity(buckets)
        own_total, *totals = np.add.reduceat(weights, starts).tolist()
        _, *in_common = np.add.reduceat(weights * is_own.take(buckets), starts).tolist()
        found = []
        for prompt, total, shared in zip(rivals, totals, in_common, strict=True):
            if shared > _LEAST_OVERLAP * (union := own_total + total - shared):
                closeness = min((shared / union - _LEAST_OVERLAP) / (_SAME - _LEAST_OVERLAP), 1.0)
                found.append(Match(closeness, prompt is same, prompt.results))
        return found

    def _rarity(self, buckets: NDArray[np.intp]) -> NDArray[np.float64]:
        """Words that many prompts have count for little: two questions in one template are not duplicates."""
        rarity = np.minimum(np.log((len(self._prompts) + 11) / (self._prompts_with.take(buckets) + 10)), _MOST_RARITY)
        squared: NDArray[np.float64] = rarity * rarity
        return squared

    def _remember(self, features: Features) -> _Prompt:
        key = (features.prompt_hash, features.reply_to_hash)
        if prompt := self._prompts.get(key):
            self._prompts.move_to_end(key)
            return prompt
        prompt = self._prompts[key] = _Prompt(
            buckets_of(features.word_hashes), _bands(features.word_hashes, features.reply_to_hash)
        )
        self._prompts_with[prompt.buckets] += 1
        for band in prompt.bands:
            self._by_band[band] = (prompt, *self._by_band.get(band, ()))[:_PROMPTS_PER_BAND]
        if len(self._prompts) > _MAX_PROMPTS:
            _, oldest = self._prompts.popitem(last=False)
            self._prompts_with[oldest.buckets] -= 1
            for band in oldest.bands:
                if others := tuple(other for other in self._by_band.pop(band, ()) if other is not oldest):
                    self._by_band[band] = others
        return prompt


def sharpen(
    outcome: Outcome, predicted: list[float], tags: Sequence[tuple[Tag, bool]], matches: list[Match]
) -> list[float]:
    """Moves every tag by what the prompt's surprises have in common, and each tag by what is left of its own.

    A tag that was right by luck would not be so again with other numbers. So for accuracy, a prompt that is only
    similar shows how hard this one is, and nothing of one tag against another.
    """
    if not matches:
        return predicted
    index = _places(tuple(tags))
    # After the tags' own entries come as many that count only toward what is common.
    slopes, curvatures = [0.0] * 2 * len(tags), [0.0] * 2 * len(tags)
    for closeness, is_identical, results in matches:
        start = 0 if is_identical or outcome is LENGTH else len(tags)
        for (target, key, digest, thinks), (weight, mean) in results.items():
            if target == outcome.target and (i := index.get((key, digest, thinks))) is not None:
                slope, curvature = outcome.evidence(mean, predicted[i])
                slopes[start + i] += closeness * weight * slope
                # At long odds the curvature is so slight that one step would overshoot.
                curvatures[start + i] += closeness * weight * max(curvature, 0.15)
    if not any(curvatures):
        return predicted
    damping = [1 + outcome.tag_prompt_variance * curvature for curvature in curvatures]
    common = sum(s / d for s, d in zip(slopes, damping, strict=True)) / (
        1 / outcome.prompt_variance + sum(c / d for c, d in zip(curvatures, damping, strict=True))
    )
    return [
        value + common + outcome.tag_prompt_variance * (slope - curvature * common) / d
        for value, slope, curvature, d in zip(predicted, slopes, curvatures, damping, strict=False)
    ]


@functools.lru_cache(maxsize=256)
def _places(tags: Lineup) -> dict[tuple[str, str, bool], int]:
    return {(tag.key, digest, thinks): i for i, (tag, thinks) in enumerate(tags) for digest in (tag.digest, "")}


def _has_words(features: Features) -> bool:
    return len(features.word_hashes) > 1


@functools.lru_cache(maxsize=64)
def _bands(word_hashes: bytes, reply_to_hash: str) -> tuple[int, ...]:
    """ "Go on" is the same prompt only after the same answer."""
    least = np.minimum.reduce(_RANKS.take(buckets_of(word_hashes), axis=0))
    return tuple([hash((band, reply_to_hash)) for band in least.view(np.uint64).tolist()])
