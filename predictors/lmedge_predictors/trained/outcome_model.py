"""A trained model of accuracy or length: the prior, an offset for each tag, and trees on top of both."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from lmedge_config.kinds import KINDS
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.features.signature import buckets_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import ACCURACY, Outcome
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.tag import Lineup, Tag
from lmedge_predictors.trained.forest import Forest, Matrix, Vector
from lmedge_predictors.trained.inputs import PROMPT_COLUMNS, prompt_values
from lmedge_predictors.traits import Traits

_OWN_COLUMNS = (
    "word score: accuracy",
    "word score: length",
    "word score: this tag",
    "prior and word score",
    "parameters",
    "bits",
)
# Keeps one word of a very short prompt from counting for much.
LEAST_RARITY = 10.0
_LOG_ODDS_PER_CHANCE = 4.5
_LINEUPS_KEPT = 256

Positions = Sequence[int] | NDArray[np.intp]


class KnownTag(Struct, frozen=True):
    key: str
    thinks: bool
    digests: frozenset[str]  # empty if it was only ever named, by imported traces
    traits: Traits
    offsets: dict[str, float]  # by kind of prompt; "" is for the other kinds


class Linear(Struct, frozen=True):
    """All of a model but its trees and word weights. It has its own prior, which no upgrade can change."""

    prior: QualityPrior
    tags: tuple[KnownTag, ...]  # the most observed first
    kinds: frozenset[str]  # of prompt. On any other the trees would only guess or do not help, and are not asked.
    slope: float = 1.0
    intercept: float = 0.0


class OutcomeInputs:
    """Turns prompts and known tags into the margin that the trees start from, and their columns."""

    def __init__(self, outcome: Outcome, linear: Linear, word_weights: Matrix) -> None:
        self._outcome = outcome
        self.linear = linear
        self.word_weights = word_weights
        self._index = {(tag.key, tag.thinks): i for i, tag in enumerate(linear.tags)}
        traits = np.array([tag.traits for tag in linear.tags], dtype=np.float32).reshape(-1, 2)
        self._tag_columns = np.hstack([traits, np.eye(len(linear.tags), dtype=np.float32)])
        self._offsets = {kind: [tag.offsets.get(kind, tag.offsets[""]) for tag in linear.tags] for kind in KINDS}

    @property
    def columns(self) -> list[str]:
        tags = [f"tag: {tag.key}{' (thinking)' * tag.thinks}" for tag in self.linear.tags]
        return [*PROMPT_COLUMNS, *_OWN_COLUMNS, *tags]

    def position(self, tag: Tag, thinks: bool) -> int | None:
        """None for a tag that the model has not met, or has met only under another digest."""
        index = self._index.get((tag.key, thinks))
        if index is None:
            # An imported trace does not say whether its model thought: it did as it does by default.
            index = self._index.get((tag.key, False)) if thinks else None
            return index if index is not None and not self.linear.tags[index].digests else None
        digests = self.linear.tags[index].digests
        return index if not digests or not tag.digest or tag.digest in digests else None

    def prior(self, features: Features, positions: Sequence[int]) -> list[float]:
        tags = self.linear.tags
        return self._outcome.prior(self.linear.prior, features, [tags[position].thinks for position in positions])

    def margins(self, features: Features, positions: Sequence[int]) -> list[float]:
        """The prior's predictions with the tags' offsets."""
        prior, offsets = self.prior(features, positions), self._offsets[features.kind]
        return [value + offsets[position] for value, position in zip(prior, positions, strict=True)]

    def word_scores(self, features: Features, positions: Positions) -> Matrix:
        """For each position: the scores of accuracy and of length for all tags, and the tag's own.

        The weights' columns are those two, then one for each tag, then the buckets' rarity. As for
        TF-IDF, a sum is divided by the prompt's length, in which rare words count for more.
        """
        sums = np.add.reduce(self.word_weights.take(buckets_of(features.word_hashes), axis=0))
        scores = np.empty((len(positions), 3), dtype=np.float32)
        scores[:, :2], scores[:, 2] = sums[:2], sums[2:].take(positions)
        scores /= math.sqrt(sums.item(-1) + LEAST_RARITY)
        return scores

    def worded(self, margins: Sequence[float], scores: Matrix) -> Vector:
        """The margins with the outcome's own word score added. Trees would only make a staircase of it."""
        own = scores[..., 0] * _LOG_ODDS_PER_CHANCE if self._outcome is ACCURACY else scores[..., 1]
        worded: Vector = np.add(margins, own, dtype=float)
        return worded

    def matrix(self, prompts: Matrix, scores: Matrix, margins: Vector, positions: Positions) -> Matrix:
        """`prompts` has a row for each position, or one for all."""
        split = len(PROMPT_COLUMNS)
        inputs = np.empty((len(positions), split + len(_OWN_COLUMNS) + len(self._tag_columns)), dtype=np.float32)
        inputs[:, :split] = prompts
        inputs[:, split : split + 3] = scores
        inputs[:, split + 3] = margins
        inputs[:, split + 4 :] = self._tag_columns.take(positions, axis=0)
        return inputs


class OutcomeModel:
    def __init__(self, inputs: OutcomeInputs, forest: Forest) -> None:
        self.inputs = inputs
        self.kinds = inputs.linear.kinds
        self._forest = forest
        self._positions: dict[Lineup, list[int | None]] = {}

    def positions(self, lineup: Lineup) -> list[int | None]:
        if (positions := self._positions.get(lineup)) is None:
            if len(self._positions) >= _LINEUPS_KEPT:
                self._positions.clear()
            positions = self._positions[lineup] = [self.inputs.position(tag, thinks) for tag, thinks in lineup]
        return positions

    def predict(self, features: Features, positions: Sequence[int]) -> list[float]:
        margins = self.inputs.margins(features, positions)
        if features.kind not in self.kinds:
            return margins
        prompt, places = np.array(prompt_values(features), dtype=np.float32), np.array(positions, dtype=np.intp)
        return list(self._finish(prompt, self.inputs.word_scores(features, places), margins, places).tolist())

    def predict_each(self, rows: Sequence[Observation]) -> dict[int, float]:
        """By the row's index, for the rows whose tag and kind of prompt the trees know."""
        inputs = self.inputs
        known = {
            i: position
            for i, row in enumerate(rows)
            if row.features.kind in self.kinds and (position := inputs.position(row.tag, row.thinks)) is not None
        }
        if not known:
            return {}
        margins = [inputs.margins(rows[i].features, [position])[0] for i, position in known.items()]
        prompts = np.array([prompt_values(rows[i].features) for i in known], dtype=np.float32)
        scores = np.concatenate([inputs.word_scores(rows[i].features, [position]) for i, position in known.items()])
        return dict(zip(known, self._finish(prompts, scores, margins, list(known.values())).tolist(), strict=True))

    def _finish(self, prompts: Matrix, scores: Matrix, margins: Sequence[float], positions: Positions) -> Vector:
        inputs = self.inputs
        worded = inputs.worded(margins, scores)
        trees = self._forest.predict(inputs.matrix(prompts, scores, worded, positions))
        return (worded + trees) * inputs.linear.slope + inputs.linear.intercept
