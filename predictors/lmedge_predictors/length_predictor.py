"""Stacks the layers that predict the logarithm of an answer's length."""

import math
from collections.abc import Sequence

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation, in_learning_order
from lmedge_predictors.online.offsets import Offsets
from lmedge_predictors.online.tails import Tails
from lmedge_predictors.outcomes import LENGTH
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.tag import Lineup
from lmedge_predictors.trained.outcome_model import OutcomeModel

_RECENT_PROMPTS = 64
# So many known tags are enough to tell what a prompt means for one that the model has not met.
_WITNESSES = 4


class LengthPredictor:
    """The prior, or a trained model in its place, with running offsets for what has happened since."""

    def __init__(self, prior: QualityPrior, model: OutcomeModel | None = None, last_seq: int = 0) -> None:
        self._prior = prior
        self._model = model
        self._last_seq = last_seq
        self._offsets = Offsets()
        self.tails = Tails()
        # An answer is soon observed, and its base need not be worked out again.
        self._recent: dict[Features, tuple[Lineup, list[float]]] = {}

    def predict(self, features: Features, lineup: Lineup, profiling: bool = False) -> list[float]:
        base = self._base(features, lineup)
        self._recent[features] = lineup, base
        if len(self._recent) > _RECENT_PROMPTS:
            del self._recent[next(iter(self._recent))]
        return self._offsets.correct(base, features.kind, lineup, profiling)

    def predict_each(self, rows: Sequence[Observation]) -> list[float]:
        return [self._corrected(row, base) for row, base in zip(rows, self._base_of_each(rows), strict=True)]

    def observe(self, rows: Sequence[Observation]) -> None:
        known = in_learning_order(row for row in rows if LENGTH.observed(row) is not None)
        # Trees have learned from the older rows, but keep nothing of their tails.
        useful = [row for row in known if self._is_news(row) or self.tails.wants(row.tag, row.thinks)]
        for row, base in zip(useful, self._base_of_each(useful), strict=True):
            error = math.log(row.timings.answer_tokens) - self._corrected(row, base)
            if error > 0 or not row.cut_short:
                self.tails.observe(row.tag, row.thinks, row.features.kind, error)
            if self._is_news(row):
                self._offsets.observe(row, base)

    def _corrected(self, row: Observation, base: float) -> float:
        return self._offsets.correct([base], row.features.kind, [(row.tag, row.thinks)], row.profiling)[0]

    def _is_news(self, row: Observation) -> bool:
        if self._model is None or row.seq is None or row.seq > self._last_seq:
            return True
        return self._model.inputs.position(row.tag, row.thinks) is None

    def _base(self, features: Features, lineup: Lineup) -> list[float]:
        """A tag that the model has not met keeps the prior, moved by what known tags have in common on this prompt."""
        prior = self._prior.log_tokens(features, [thinks for _, thinks in lineup])
        if (model := self._model) is None:
            return prior
        positions = model.positions(lineup)
        witnesses = range(min(_WITNESSES, len(model.inputs.linear.tags)) if None in positions else 0)
        asked = [*witnesses, *(position for position in positions if position is not None)]
        predicted = dict(zip(asked, model.predict(features, asked), strict=True))
        if not witnesses:
            return [predicted[position] for position in asked]
        surprise = sum(predicted[i] for i in witnesses) - sum(model.inputs.prior(features, witnesses))
        # With few witnesses, much of their surprise is their own.
        common = surprise / (len(witnesses) + 1)
        return [
            value + common if position is None else predicted[position]
            for value, position in zip(prior, positions, strict=True)
        ]

    def _base_of_each(self, rows: Sequence[Observation]) -> list[float]:
        if len(rows) == 1:
            (lineup, base), ran = self._recent.pop(rows[0].features, ((), [])), (rows[0].tag, rows[0].thinks)
            if ran in lineup:
                return [base[lineup.index(ran)]]
        by_trees = self._model.predict_each(rows) if self._model else {}
        return [
            by_trees[i] if i in by_trees else self._base(row.features, ((row.tag, row.thinks),))[0]
            for i, row in enumerate(rows)
        ]
