"""Layer 2 for time: one node's rates, learned from the timings of its replies."""

from collections import deque
from typing import NamedTuple

from lmedge_predictors import priors
from lmedge_predictors.observation import Observation
from lmedge_predictors.running_mean import RunningMean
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


class _Rate:
    """A rate per unit of model size: the tag's own where measured, else the node's, else the prior."""

    def __init__(self, prior: float) -> None:
        self.node = RunningMean(prior, memory=3)
        self.by_weights: dict[str, RunningMean] = {}

    def of(self, tag: Tag) -> float:
        return self.by_weights.get(tag.weights, self.node).value

    def add(self, tag: Tag, sample: float, weight: float = 1.0) -> None:
        self.node.add(sample, weight)
        self.by_weights.setdefault(tag.weights, RunningMean(sample, memory=1.5)).add(sample, weight)


class NodeSpeed:
    def __init__(self) -> None:
        self._decode = _Rate(priors.DECODE_GB_S)
        self._prefill = _Rate(priors.PREFILL_RATE)
        self._load = _Rate(priors.LOAD_GB_S)
        self._openings: deque[tuple[str, int]] = deque(maxlen=64)

    @property
    def decode_gb_s(self) -> float | None:
        """None until measured."""
        return self._decode.node.value if self._decode.by_weights else None

    def has_measured(self, tag: Tag) -> bool:
        return tag.weights in self._decode.by_weights

    def rates(self, tag: Tag) -> Rates:
        return Rates(
            load_s=tag.file_bytes / 1e9 / self._load.of(tag),
            prefill_tokens_s=self._prefill.of(tag) / (tag.billions * tag.active_share),
            decode_tokens_s=self._decode.of(tag) / tag.read_gb,
        )

    def observe(self, tag: Tag, observation: Observation) -> None:
        timings = observation.timings
        loaded = timings.load_s > (tag.file_bytes / 1e9 / _FASTEST_LOAD_GB_S if observation.cold else _SURE_LOAD_S)
        if loaded:
            self._load.add(tag, tag.file_bytes / 1e9 / timings.load_s)
        # The first token comes out of prefill, so an answer of one token has no pace.
        if timings.answer_tokens > 1 and timings.decode_s > 0:
            weight = min(timings.answer_tokens / _FULL_DECODE_TOKENS, 1)
            self.observe_pace(tag, timings.answer_tokens / timings.decode_s, observation.other_streams, weight)
        if timings.prompt_tokens > 0 and timings.prefill_s > 0:
            rate = timings.prompt_tokens / timings.prefill_s * tag.billions * tag.active_share
            if loaded or not self._may_be_cached(tag, observation.opening, rate):
                self._prefill.add(tag, rate, min(timings.prompt_tokens / _FULL_PREFILL_TOKENS, 1))
        self._openings.append((tag.weights, observation.opening))

    def observe_pace(self, tag: Tag, tokens_s: float, other_streams: int, weight: float) -> None:
        self._decode.add(tag, tokens_s * priors.stream_slowdown(other_streams) * tag.read_gb, weight)

    def _may_be_cached(self, tag: Tag, opening: int, rate: float) -> bool:
        """Ollama counts cached tokens but not their time, and does not say how many there were."""
        if (tag.weights, opening) in self._openings:
            return True
        return tag.weights in self._prefill.by_weights and rate > _CACHE_HIT_SPEEDUP * self._prefill.of(tag)
