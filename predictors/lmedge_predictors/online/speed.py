"""One node's speed, learned from the timings of its replies."""

from collections import deque
from typing import NamedTuple

from lmedge_predictors import priors
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.batching import Batching
from lmedge_predictors.online.rate import Rate
from lmedge_predictors.tag import Tag

# Below these, fixed overheads colour a sample, and it counts for less.
_FULL_DECODE_TOKENS = 32
_FULL_PREFILL_TOKENS = 128
# Ollama's load_duration is not zero for a warm model: it includes a health check.
_SURE_LOAD_S = 1.0
_FASTEST_LOAD_GB_S = 30.0
_CACHE_HIT_SPEEDUP = 4.0


class Rates(NamedTuple):
    load_s: float
    prefill_tokens_s: float
    decode_tokens_s: float


# A guess that stays one: a cloud model's speed says nothing of the node that forwards to it.
_CLOUD_RATES = Rates(load_s=0.0, prefill_tokens_s=2_000.0, decode_tokens_s=50.0)


class NodeSpeed:
    """Its estimates are those of the node left to us. Others' work is a factor on top, which ends when that does."""

    def __init__(self) -> None:
        self.decode = Rate(priors.DECODE_GB_S)
        self.batching = Batching()
        self._prefill = Rate(priors.PREFILL_RATE)
        self._fullest_prefill = 0.0  # the greatest weight that a sample of it has had
        self._load = Rate(priors.LOAD_GB_S)
        self._openings: deque[tuple[str, str]] = deque(maxlen=64)
        self.contention: dict[str, float] = {}  # by tag: how many times slower others' work should make it

    @property
    def knows_prefill(self) -> bool:
        return self._prefill.typical is not None

    def slowdown(self, tag: Tag) -> float:
        """Less whatever the measured speed has fallen by already."""
        return max(self.contention[tag.key] * self.decode.share_of_best, 1.0) if tag.key in self.contention else 1.0

    def rates(self, tag: Tag) -> Rates:
        if tag.is_cloud:
            return _CLOUD_RATES
        slowdown = self.slowdown(tag)
        return Rates(
            load_s=tag.file_bytes / 1e9 / self._load_gb_s(tag),
            prefill_tokens_s=self._prefill.of(tag) / tag.active_billions / slowdown,
            decode_tokens_s=self.decode.of(tag) / tag.read_gb / slowdown,
        )

    def forget_if_replaced(self, tag: Tag) -> None:
        for rate in (self.decode, self._prefill, self._load):
            rate.forget_if_replaced(tag)

    def observe(self, observation: Observation) -> None:
        tag, timings = observation.tag, observation.timings
        if tag.is_cloud:
            return
        file_gb = tag.file_bytes / 1e9
        loaded = timings.load_s > (file_gb / _FASTEST_LOAD_GB_S if observation.cold else _SURE_LOAD_S)
        if loaded:
            self._load.add(tag, file_gb / timings.load_s)
        # The first token comes out of prefill, so an answer of one token has no pace.
        if timings.answer_tokens > 1 and timings.decode_s > 0:
            weight = min(timings.answer_tokens / _FULL_DECODE_TOKENS, 1)
            tokens_s = timings.answer_tokens / timings.decode_s
            self.batching.add(tag.key, tokens_s, observation.other_streams, weight)
            self.observe_pace(tag, tokens_s, observation.other_streams, weight, observation.slowdown)
        self._observe_prefill(observation, loaded)

    def observe_pace(self, tag: Tag, tokens_s: float, others: float, weight: float, slowdown: float = 1.0) -> None:
        if not tag.is_cloud:
            gb_s = tokens_s * self.batching.slowdown(others) * tag.read_gb
            self.decode.add(tag, _undisturbed(self.decode, tag, gb_s, slowdown), weight)

    def _observe_prefill(self, observation: Observation, loaded: bool) -> None:
        tag, timings = observation.tag, observation.timings
        opening = (tag.key, observation.features.opening_hash)
        read = timings.prompt_tokens - (timings.cached_tokens or 0)
        weight = min(read / _FULL_PREFILL_TOKENS, 1)
        # A short prompt's time is mostly overhead, and so is that of a cached prompt's last tokens. Either would
        # pull the rate to and fro, so a prompt counts only if much of it was read, and no far longer one has been.
        is_full = 2 * weight > self._fullest_prefill or not self.knows_prefill
        if 2 * read > timings.prompt_tokens and is_full and timings.prefill_s > 0:
            rate = read / timings.prefill_s * tag.active_billions
            rate = _undisturbed(self._prefill, tag, rate, observation.slowdown)
            if loaded or timings.cached_tokens is not None or not self._may_be_cached(tag, opening, rate):
                self._prefill.add(tag, rate, weight)
                self._fullest_prefill = max(self._fullest_prefill, weight)
        self._openings.append(opening)

    def _load_gb_s(self, tag: Tag) -> float:
        """A node whose models were loaded before LMEdge first used them has shown only how fast it decodes."""
        if self._load.typical is None and (decode_gb_s := self.decode.typical):
            return min(decode_gb_s * priors.LOAD_SHARE_OF_DECODE, priors.USUAL_LOAD_GB_S)
        return self._load.of(tag)

    def _may_be_cached(self, tag: Tag, opening: tuple[str, str], rate: float) -> bool:
        """Ollama counts cached tokens but not their time, and does not say how many there were."""
        if not self._prefill.knows(tag):
            return opening in self._openings
        # A cache can only make prefill look faster, so a slow sample is always true.
        return rate > self._prefill.of(tag) * (1 if opening in self._openings else _CACHE_HIT_SPEEDUP)


def _undisturbed(rate: Rate, tag: Tag, sample: float, slowdown: float) -> float:
    """The slowdown is a guess, so it may excuse a slow sample, but never makes the node faster than it has been."""
    return min(sample * slowdown, max(sample, rate.of(tag)))
