"""The predictions that depend on the request and the tag. The router composes them with each node's rates."""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec import Struct

from lmedge_predictors import priors
from lmedge_predictors.accuracy_predictor import AccuracyPredictor
from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.rating import Basis, Rater
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.length_predictor import LengthPredictor
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.neighbours import Neighbours, sharpen
from lmedge_predictors.online.running_mean import RunningMean
from lmedge_predictors.outcomes import ACCURACY, LENGTH, Target, probability
from lmedge_predictors.quality_prior import QualityPrior, shipped_prior
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Lineup, Tag
from lmedge_predictors.trained.inputs import run_inputs
from lmedge_predictors.trained.run_model import RunModel, RunModels
from lmedge_predictors.trained.store import Trained

# In a shorter prompt the chat template, whose size is not known, outweighs the tokenizer.
_RATIO_SAMPLE_TOKENS = 300
_MOST_LOG_TOKENS = math.log(100_000)


class Predictions(Struct, frozen=True, array_like=True):
    """Columns with one entry for each tag."""

    tags: tuple[str, ...]
    accuracy: tuple[float, ...]
    prompt_tokens: tuple[float, ...]
    answer_tokens: tuple[float, ...]
    # What trained trees multiply a node's own estimate by. Empty where there are none.
    time_factor: tuple[float, ...] = ()
    compute_factor: tuple[float, ...] = ()
    memory_factor: tuple[float, ...] = ()
    mean_factor: tuple[float, ...] = ()  # from the typical answer, which `answer_tokens` is, to the mean
    basis: tuple[Basis, ...] = ()  # of the accuracy
    uncertainty: tuple[float, ...] = ()  # of the accuracy: one standard deviation of its log-odds

    def accuracy_range(self, i: int) -> tuple[float, float]:
        """One standard deviation either way, in whole percent."""
        log_odds, doubt = math.log(self.accuracy[i] / (1 - self.accuracy[i])), self.uncertainty[i]
        return round(probability(log_odds - doubt), 2), round(probability(log_odds + doubt), 2)


class Predictor:
    def __init__(self, prior: QualityPrior | None = None, reuse: bool = True, rater: Rater | None = None) -> None:
        self._reuse = reuse
        self._prior = prior or shipped_prior()
        self.rater = rater or Rater(shipped_catalogue())
        self.accuracy = AccuracyPredictor(self._prior, self.rater)
        self._length = LengthPredictor(self._prior)
        self._run_models: RunModels | None = None
        self._neighbours = Neighbours()
        # Slow to move: a page of digits counts double in some tokenizers, and says little of the next prompt.
        self._token_ratio: dict[tuple[str, str], RunningMean] = defaultdict(lambda: RunningMean(1, 8, 3))

    def predict(self, request: ChatRequest, features: Features, tags: Sequence[Tag]) -> Predictions:
        tags = tuple(tags)
        keys, running = _pool(tags, request.think is not False)
        matches = self._neighbours.matches(features) if self._reuse else []
        accuracy = self.accuracy.predict(features, running)
        log_odds = sharpen(ACCURACY, accuracy.log_odds, running, matches)
        log_tokens = self._length.predict(features, running, request.preferences.profiling)
        log_tokens = sharpen(LENGTH, log_tokens, running, matches)
        limit = request.max_tokens or math.inf
        answer_tokens = tuple([min(math.exp(min(max(value, 0), _MOST_LOG_TOKENS)), limit) for value in log_tokens])
        prompt_tokens = self._prompt_tokens(features, tags)
        mean_factor = self._length.tails.factors(running)
        if request.max_tokens:
            mean_factor = [min(factor, limit / n) for factor, n in zip(mean_factor, answer_tokens, strict=True)]
        factors = {}
        if self._run_models:
            factors = self._run_models.factors(run_inputs(prompt_tokens, answer_tokens, tags), tags)
        return Predictions(
            keys,
            tuple(map(probability, log_odds)),
            prompt_tokens,
            answer_tokens,
            time_factor=factors.get("time", ()),
            compute_factor=factors.get("compute", ()),
            memory_factor=factors.get("memory", ()),
            mean_factor=tuple(mean_factor),
            basis=accuracy.basis,
            uncertainty=accuracy.uncertainty,
        )

    def _prompt_tokens(self, features: Features, tags: Sequence[Tag]) -> tuple[float, ...]:
        ratios = [self._token_ratio[tag.key, tag.digest].value for tag in tags]
        if tags and not (features.tool_tokens or features.images):
            # Without tools and images, only the ratio differs between tags.
            framing = _framing_tokens(features, tags[0])
            return tuple([features.prompt_tokens * ratio + framing for ratio in ratios])
        pairs = zip(tags, ratios, strict=True)
        return tuple([_counted_tokens(features, tag) * ratio + _framing_tokens(features, tag) for tag, ratio in pairs])

    def observe(self, rows: Sequence[Observation], only: Target | None = None) -> None:
        """`only` is for what is learned later than the rest, as a label is."""
        for outcome, stack in ((ACCURACY, self.accuracy), (LENGTH, self._length)):
            if only in (None, outcome.target):
                stack.observe(rows)
                for row in rows:
                    self._neighbours.observe(outcome, row)
        if only is None:
            for row in rows:
                self.observe_prompt(row.features, row.tag, row.timings.prompt_tokens)

    def forget_labels(self) -> None:
        """What a label taught cannot be taken back alone. When one changes, all are observed again."""
        self.accuracy.forget()
        self._neighbours.forget("accuracy")

    def rate_like(self, likes: Mapping[str, str]) -> None:
        """Takes the setting `routing.like`."""
        if likes != self.rater.likes:
            self.rater = Rater(self.rater.catalogue, likes)
            self.accuracy.rate_with(self.rater)

    def observe_prompt(self, features: Features, tag: Tag, true_tokens: int) -> None:
        counted = _counted_tokens(features, tag)
        if counted >= _RATIO_SAMPLE_TOKENS and not features.images and true_tokens:
            ratio = (true_tokens - _framing_tokens(features, tag)) / counted
            # No tokenizer is further off than this. Ollama 0.30.0 leaves cached tokens out of its count.
            if 0.4 <= ratio <= 4:
                self._token_ratio[tag.key, tag.digest].add(ratio)

    def prepare(self, target: Target, model: Trained | None, rows: Sequence[Observation]) -> "Layers":
        """The target's layers with this model, caught up on `rows`. It changes nothing, so a thread can do it."""
        if target not in (ACCURACY.target, LENGTH.target):
            return model.full.run_model() if model else None
        trees, last_seq = (model.full.outcome_model(target), model.last_seq) if model else (None, 0)
        stack: AccuracyPredictor | LengthPredictor
        if target == ACCURACY.target:
            stack = AccuracyPredictor(self._prior, self.rater, trees, last_seq)
        else:
            stack = LengthPredictor(self._prior, trees, last_seq)
        stack.observe(rows)
        return stack

    def install(self, target: Target, layers: "Layers") -> None:
        if isinstance(layers, AccuracyPredictor):
            # The settings may have changed while the layers were being prepared.
            layers.rate_with(self.rater)
            self.accuracy = layers
        elif isinstance(layers, LengthPredictor):
            self._length = layers
        else:
            models = {**(self._run_models.models if self._run_models else {}), target: layers}
            kept = {name: model for name, model in models.items() if model}
            self._run_models = RunModels(kept) if kept else None


Layers = AccuracyPredictor | LengthPredictor | RunModel | None


@functools.lru_cache(maxsize=256)
def _pool(tags: tuple[Tag, ...], may_think: bool) -> tuple[tuple[str, ...], Lineup]:
    """Their keys, and each with whether it will think."""
    return tuple(tag.key for tag in tags), tuple((tag, tag.thinks(may_think)) for tag in tags)


def _counted_tokens(features: Features, tag: Tag) -> int:
    return features.prompt_tokens + (features.tool_tokens if "tools" in tag.capabilities else 0)


def _framing_tokens(features: Features, tag: Tag) -> int:
    template = priors.TEMPLATE_TOKENS + priors.MESSAGE_TOKENS * features.messages
    return template + (priors.IMAGE_TOKENS * features.images if features.images and "vision" in tag.capabilities else 0)
