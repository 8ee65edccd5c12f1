"""The predictions that depend on the request and the tag, but not on the node."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from lmedge_predictors import priors
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.features.kinds import Kind
from lmedge_predictors.observation import Observation
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.running_mean import RunningMean
from lmedge_predictors.tag import Tag

# In a shorter prompt the chat template, whose size is not known, outweighs the tokenizer.
_RATIO_SAMPLE_TOKENS = 300


class Predictions(Struct, frozen=True, array_like=True):
    """Columns with one entry for each tag."""

    tags: tuple[str, ...]
    accuracy: tuple[float, ...]
    prompt_tokens: tuple[float, ...]
    answer_tokens: tuple[float, ...]


class Predictor:
    def __init__(self) -> None:
        # Most of a surprise in length is due to what this site's users ask, so every tag shares it.
        # Otherwise a tag that has never answered would keep looking briefer or wordier than the rest.
        self._length_by_kind: dict[tuple[Kind, bool], RunningMean] = defaultdict(lambda: RunningMean(1, 20, 2))
        self._length_by_tag: dict[str, RunningMean] = defaultdict(lambda: RunningMean(1, 50, 20))
        # Slow to move: a page of digits counts double in some tokenizers, and says little of the next prompt.
        self._token_ratio: dict[str, RunningMean] = defaultdict(lambda: RunningMean(1, 8, 3))

    def predict(self, request: ChatRequest, features: Features, tags: Sequence[Tag]) -> Predictions:
        limit = request.max_tokens or float("inf")
        return Predictions(
            tags=tuple(tag.key for tag in tags),
            accuracy=tuple(priors.accuracy(features, tag, _thinks(request, tag)) for tag in tags),
            prompt_tokens=tuple(self._prompt_tokens(features, tag) for tag in tags),
            answer_tokens=tuple(min(self._answer_tokens(request, features, tag), limit) for tag in tags),
        )

    def observe(self, request: ChatRequest, features: Features, tag: Tag, observation: Observation) -> None:
        self.observe_prompt(features, tag, observation.timings.prompt_tokens)
        surprise = observation.timings.answer_tokens / self._answer_tokens(request, features, tag)
        # An answer that was cut short says only that it would have been longer.
        if surprise > (1 if observation.cut_short else 0):
            for estimate in self._length_estimates(request, features, tag):
                estimate.add(estimate.value * surprise)

    def observe_prompt(self, features: Features, tag: Tag, true_tokens: int) -> None:
        counted = _counted_tokens(features, tag)
        if counted >= _RATIO_SAMPLE_TOKENS and not features.images and true_tokens:
            ratio = (true_tokens - _framing_tokens(features)) / counted
            # No tokenizer is further off than this. Ollama 0.30.0 leaves cached tokens out of its count.
            if 0.4 <= ratio <= 4:
                self._token_ratio[tag.key].add(ratio)

    def _prompt_tokens(self, features: Features, tag: Tag) -> float:
        return _counted_tokens(features, tag) * self._token_ratio[tag.key].value + _framing_tokens(features)

    def _answer_tokens(self, request: ChatRequest, features: Features, tag: Tag) -> float:
        by_kind, by_tag = self._length_estimates(request, features, tag)
        return priors.answer_tokens(features.kind, _thinks(request, tag)) * by_kind.value * by_tag.value

    def _length_estimates(self, request: ChatRequest, features: Features, tag: Tag) -> tuple[RunningMean, RunningMean]:
        return self._length_by_kind[features.kind, _thinks(request, tag)], self._length_by_tag[tag.key]


def _thinks(request: ChatRequest, tag: Tag) -> bool:
    """Ollama lets a model think unless it is told not to."""
    return "thinking" in tag.capabilities and request.think is not False


def _counted_tokens(features: Features, tag: Tag) -> int:
    return features.prompt_tokens + (features.tool_tokens if "tools" in tag.capabilities else 0)


def _framing_tokens(features: Features) -> int:
    template = priors.TEMPLATE_TOKENS + priors.MESSAGE_TOKENS * features.messages
    return template + priors.IMAGE_TOKENS * features.images
