"""Accuracy and length before anything is learned. The numbers are in quality_prior.json.

The log-odds of a right answer are the sum of the prompt's ease and the tag's strength. These parts are fitted:

- Knowledge, science, maths, code and reasoning, on ZeroEval (wrapped and as bare questions), MMLU-Pro and MMLU.
- Writing, on M-IFEval. Extraction, on the Structured Output and TextClass benchmarks.
- Quantization, on four studies of GGUF files, from 1B to 9B and from IQ1 to F16.
- The length of answers in JSON and to multiple choices, on ZeroEval and MMLU-Pro.

The rest is assumed, for want of data. Summaries and tool calls take the level and slope of writing. An open question is
as hard as an exam's, and a request for a program is no easier for being short. Another language costs 0.8 log-odds.
Thinking takes 120 tokens plus 2.5 times the answer, and a free answer from 30 tokens for chat to 380 for writing.
"""

import functools
import math
from collections.abc import Iterable
from importlib.resources import files

import msgspec
from msgspec import Struct

from lmedge_config.kinds import Kind
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.traits import Traits

# The largest model whose quantizations were measured.
_LARGEST_B = 72.0
_TOKENS_PER_WORD = 1.35
# Instructions about the answer's format make a prompt longer, but no harder.
_FORMAT_WORDS = 38
# Any model can greet or make a title in any of the common languages.
_EASY_KINDS: tuple[Kind, ...] = ("chat", "background")


class Skill(Struct, frozen=True, omit_defaults=True):
    """How the log-odds of a right answer to one kind of prompt go with a model's ability in the catalogue."""

    level: float  # at an ability of 0
    slope: float
    difficulty: dict[str, float] = {}  # log-odds for each unit of `difficulty_terms`


class Quantization(Struct, frozen=True):
    """Log-odds lost: `at_3_bits` for an 8B model, `per_bit` times that for each bit more, and more when small."""

    at_3_bits: float
    per_bit: float
    size_power: float

    def loss(self, traits: Traits) -> float:
        smallness = 8 / min(max(traits.billions, 0.5), _LARGEST_B)
        return float(self.at_3_bits * self.per_bit ** (max(traits.bits, 2) - 3) * smallness**self.size_power)


class Fitted(Struct, frozen=True):
    skill: dict[str, Skill]
    quantization: Quantization
    constrained_tokens: dict[str, float]  # of an answer in JSON, or to a multiple choice
    maths_length: dict[str, float]


class Assumed(Struct, frozen=True):
    skill: dict[str, Skill]
    free_tokens: dict[str, float]
    thinking_factor: float
    thinking_tokens: float
    # The rules cannot tell how hard a prompt in another language is, and a harder one calls for a better model.
    foreign_log_odds: float


class QualityPrior(Struct, frozen=True):
    format: int
    about: list[str]
    credits: list[str]
    fitted: Fitted
    assumed: Assumed

    def skill(self, kind: Kind) -> Skill:
        return self.fitted.skill.get(kind) or self.assumed.skill[kind]

    def ease(self, features: Features) -> float:
        """The log-odds of a right answer from a tag whose strength is 0."""
        skill = self.skill(features.kind)
        ease = skill.level + (_weigh(skill.difficulty, difficulty_terms(features)) if skill.difficulty else 0.0)
        return ease + self.assumed.foreign_log_odds * (features.foreign and features.kind not in _EASY_KINDS)

    def strength(self, kind: Kind, ability: float, traits: Traits) -> float:
        return self.skill(kind).slope * ability - self.fitted.quantization.loss(traits)

    def log_tokens(self, features: Features, thinking: Iterable[bool]) -> list[float]:
        """Families differ in length more than sizes do, so only thinking counts here."""
        assumed = self.assumed
        tokens = assumed.free_tokens[features.kind]
        if features.structured or features.choices:
            tokens = self.fitted.constrained_tokens.get(features.kind, tokens)
        if features.kind == "maths":
            tokens *= math.exp(_weigh(self.fitted.maths_length, difficulty_terms(features)))
        # A model thinks as long for a short answer as for a long one.
        thought = assumed.thinking_tokens + assumed.thinking_factor * tokens
        if features.asked_words:
            tokens = min(10 + _TOKENS_PER_WORD * features.asked_words, 3_000)
        return [math.log(tokens + thought * thinks) for thinks in thinking]


@functools.cache
def shipped_prior() -> QualityPrior:
    return msgspec.json.decode(files(__package__).joinpath("quality_prior.json").read_bytes(), type=QualityPrior)


def difficulty_terms(features: Features) -> dict[str, float]:
    """Each is 0 for an ordinary short problem, and bounded to the range that the data covers."""
    words = features.words - _FORMAT_WORDS * features.structured
    # The data's short programs are easy ones. A short request for a program need not be.
    least_words = 65 if features.kind == "code" else 15
    return {
        "words": math.log2(min(max(words, least_words), 250) / 50),
        "numbers": math.log2(1 + min(features.numbers, 15)) - 2 if features.kind == "maths" else 0,
        "any_notation": min(features.notation, 1),
        "notation": math.log2(1 + min(features.notation, 31)),
        "jargon": min(features.jargon, 1),
        "choices": min(features.choices, 1),
        "many_choices": min(max(features.choices - 4, 0) / 6, 1),
    }


def _weigh(weights: dict[str, float], terms: dict[str, float]) -> float:
    return sum(weight * terms[name] for name, weight in weights.items())
