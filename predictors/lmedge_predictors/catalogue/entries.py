"""The shape of catalogue.json, which `python -m lmedge_lab.evaluation fit-catalogue` writes.

An ability is in log-odds, where 0 is a typical 8B model of mid-2024. Every row of abilities has one
number for each of ABILITIES, in that order.
"""

import functools
import math
from importlib.resources import files
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from lmedge_config.kinds import KINDS, Kind

# Small talk and background tasks have no results of their own. They are easy cases of other kinds.
_EASY_CASE_OF: dict[Kind, Kind] = {"chat": "knowledge", "background": "summary"}
ABILITIES: tuple[Kind, ...] = tuple(kind for kind in KINDS if kind not in _EASY_CASE_OF)
ABILITY_OF: dict[Kind, int] = {kind: ABILITIES.index(_EASY_CASE_OF.get(kind, kind)) for kind in KINDS}

Row = tuple[float, ...]
Tuning = Literal["", "chat", "code", "reasoning"]

_REFERENCE_B, _REFERENCE_YEAR = 8.0, 2024.5


class Abilities(Struct, frozen=True):
    mean: Row
    uncertainty: Row  # one standard deviation


class Model(Struct, frozen=True, omit_defaults=True):
    """One size of a generation."""

    size: str
    billions: float
    active_billions: float | None = None
    results: int = 0  # how many published scores it was fitted on
    thinking_off: Abilities | None = None
    thinking_on: Abilities | None = None

    @property
    def active_share(self) -> float:
        return (self.active_billions or self.billions) / self.billions


class Generation(Struct, frozen=True, omit_defaults=True):
    name: str
    family: str
    names: tuple[str, ...]
    architectures: tuple[str, ...]
    released: str  # YYYY-MM
    context: int  # in thousands of tokens
    models: tuple[Model, ...]  # Ollama's `latest` comes first
    thinking: Literal["never", "optional", "always"] = "never"
    base: str = ""
    tuned: Tuning = ""

    @property
    def year(self) -> float:
        year, month = self.released.split("-")
        return int(year) + (int(month) - 0.5) / 12


class Build(NamedTuple):
    """All that the trend knows of a model."""

    billions: float
    active_share: float
    year: float
    thinks: bool
    tuned: Tuning = ""

    def terms(self) -> dict[str, float]:
        doublings = math.log2(self.billions / _REFERENCE_B)
        return {
            "doublings": doublings,
            "halvings_below_16b": max(1 - doublings, 0) - 1,
            "halvings_below_4b": max(-1 - doublings, 0),
            "halvings_of_active_share": -math.log2(self.active_share),
            "years": self.year - _REFERENCE_YEAR,
            "thinking": self.thinks,
            "tuned_for_code": self.tuned == "code",
            "tuned_for_reasoning": self.tuned == "reasoning",
        }


class Trend(Struct, frozen=True):
    """How ability goes with a model's build, over all families."""

    weights: dict[str, Row]  # for each of `Build.terms`
    uncertainty: Row

    def abilities(self, build: Build) -> Row:
        weighed = ([value * weight for weight in self.weights[name]] for name, value in build.terms().items())
        return tuple(map(sum, zip(*weighed, strict=True)))


class Dating(Struct, frozen=True):
    """Guesses a model's year, since windows have grown and thinking is recent."""

    year_at_32k: float
    per_doubling: float
    thinking: float

    def year(self, context_tokens: float, thinks: bool) -> float:
        return self.year_at_32k + self.per_doubling * context_doublings(context_tokens) + self.thinking * thinks


def context_doublings(tokens: float) -> float:
    """Some old models claim a million tokens, so nothing is read into a window beyond 256K."""
    return math.log2(min(max(tokens, 2_048), 262_144) / 32_768)


class Catalogue(Struct, frozen=True):
    format: int
    about: tuple[str, ...]
    credits: tuple[str, ...]
    abilities: tuple[str, ...]
    trend: Trend
    dating: Dating
    generations: tuple[Generation, ...]


@functools.cache
def shipped_catalogue() -> Catalogue:
    return msgspec.json.decode(files(__package__).joinpath("catalogue.json").read_bytes(), type=Catalogue)
