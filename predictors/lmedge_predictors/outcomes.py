"""The two predictions that belong to a prompt and a tag, each on the scale where effects add up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation
from lmedge_predictors.quality_prior import QualityPrior

Target = Literal["time", "accuracy", "compute", "memory", "response_size"]
TARGETS: tuple[Target, ...] = ("time", "accuracy", "compute", "memory", "response_size")


def probability(log_odds: float) -> float:
    # Comparisons, since `min` and `max` would take most of the time, and this runs several times for each tag.
    return 1 / (1 + math.exp(12 if log_odds < -12 else -12 if log_odds > 12 else -log_odds))


class Outcome(ABC):
    target: ClassVar[Target]
    # How far off a prediction may be, as variances: for all tags on one prompt, and for one tag on one prompt.
    prompt_variance: ClassVar[float]
    tag_prompt_variance: ClassVar[float]

    @abstractmethod
    def prior(self, prior: QualityPrior, features: Features, thinking: Sequence[bool]) -> list[float]:
        """What the prompt alone says, for tags that will or will not think."""

    @abstractmethod
    def observed(self, observation: Observation) -> float | None: ...

    @abstractmethod
    def evidence(self, observed: float, predicted: float) -> tuple[float, float]:
        """The slope and the curvature of the log-likelihood at the prediction."""


class Accuracy(Outcome):
    """Log-odds of a right answer."""

    target = "accuracy"
    prompt_variance, tag_prompt_variance = 3.5, 0.4

    def prior(self, prior: QualityPrior, features: Features, thinking: Sequence[bool]) -> list[float]:
        return [prior.ease(features)] * len(thinking)

    def observed(self, observation: Observation) -> float | None:
        return None if observation.correct is None else float(observation.correct)

    def evidence(self, observed: float, predicted: float) -> tuple[float, float]:
        chance = probability(predicted)
        return observed - chance, chance * (1 - chance)


class Length(Outcome):
    """The logarithm of the answer's tokens."""

    target = "response_size"
    prompt_variance, tag_prompt_variance = 0.2, 0.4
    _NOISE_VARIANCE = 0.25

    def prior(self, prior: QualityPrior, features: Features, thinking: Sequence[bool]) -> list[float]:
        return prior.log_tokens(features, thinking)

    def observed(self, observation: Observation) -> float | None:
        tokens = observation.timings.answer_tokens
        return math.log(tokens) if tokens > 0 else None

    def evidence(self, observed: float, predicted: float) -> tuple[float, float]:
        return (observed - predicted) / self._NOISE_VARIANCE, 1 / self._NOISE_VARIANCE


ACCURACY: Outcome = Accuracy()
LENGTH: Outcome = Length()
