"""Layer 1 for accuracy and length. Its numbers are in quality_prior.json, and docs/prediction.md explains them.

It knows a tag's size and quantization but not its family, so a family that it has never met is no
special case.
"""

import functools
import math
from importlib.resources import files

import msgspec
from msgspec import Struct

from lmedge_predictors.features.extraction import Features
from lmedge_config.kinds import Kind
from lmedge_predictors.traits import Traits

CHECKABLE_KINDS: tuple[Kind, ...] = ("maths", "code", "knowledge", "reasoning")
# The sizes that were measured. The curve bends no further beyond them.
_SMALLEST_B, _LARGEST_B = 2.0, 72.0
_TOKENS_PER_WORD = 1.35
# Instructions about the answer's format make a prompt longer, but no harder.
_FORMAT_WORDS = 38


class Skill(Struct, frozen=True, omit_defaults=True):
    """Log-odds of a good answer from an unquantized 8B model, and their gain as the size doubles there."""

    at_8b: float
    per_doubling: float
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
    size_bend: float
    skill: dict[str, Skill]
    quantization: Quantization
    constrained_tokens: dict[str, float]  # of an answer in JSON, or to a multiple choice
    maths_length: dict[str, float]


class Assumed(Struct, frozen=True):
    skill: dict[str, Skill]
    free_tokens: dict[str, float]
    thinking_log_odds: float
    thinking_factor: float
    thinking_tokens: float
    coder_log_odds: float
    foreign_per_doubling: float


class QualityPrior(Struct, frozen=True):
    format: int
    about: list[str]
    credits: list[str]
    fitted: Fitted
    assumed: Assumed

    def log_odds(self, features: Features, tags: list[tuple[Traits, bool]]) -> list[float]:
        """For each tag, given as its traits and whether it will think."""
        fitted, assumed = self.fitted, self.assumed
        checkable = features.kind in CHECKABLE_KINDS and not features.light
        skill = (fitted.skill if checkable else assumed.skill)["light" if features.light else features.kind]
        ease = skill.at_8b + _weigh(skill.difficulty, difficulty_terms(features))
        bend = fitted.size_bend if checkable else 0.0
        # Thinking helps to work something out, and less to recall it.
        thinking = assumed.thinking_log_odds * checkable * (0.4 if features.kind == "knowledge" else 1)
        coder = assumed.coder_log_odds * (1 if features.kind == "code" else -0.5)
        foreign = assumed.foreign_per_doubling * features.foreign
        terms = _tag_terms(tuple(traits for traits, _ in tags), bend, fitted.quantization)
        return [
            ease + skill.per_doubling * size + foreign * smallness - loss + thinking * thinks + coder * traits.coder
            for (traits, thinks), (size, smallness, loss) in zip(tags, terms, strict=True)
        ]

    def log_tokens(self, features: Features, tags: list[tuple[Traits, bool]]) -> list[float]:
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
        return [math.log(tokens + thought * thinks) for _, thinks in tags]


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


@functools.lru_cache(maxsize=1_024)
def _tag_terms(tags: tuple[Traits, ...], bend: float, quantization: Quantization) -> list[tuple[float, float, float]]:
    return [(doublings(t.billions, bend), min(doublings(t.billions, 0), 0), quantization.loss(t)) for t in tags]


def doublings(billions: float, bend: float) -> float:
    """Doublings of size above 8B. With a bend, each counts for less than the one before."""
    if not bend:
        return math.log2(billions / 8)
    measured = min(max(billions, _SMALLEST_B), _LARGEST_B)
    worth = float((measured / 8) ** -bend)
    return (1 - worth) / (bend * math.log(2)) + min(worth, 1) * math.log2(billions / measured)


def _weigh(weights: dict[str, float], terms: dict[str, float]) -> float:
    return sum(weight * terms[name] for name, weight in weights.items())
