"""Stacks the layers for accuracy or for length."""

import math
from collections.abc import Sequence

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation, in_learning_order
from lmedge_predictors.online.offsets import Offsets
from lmedge_predictors.online.tails import Tails
from lmedge_predictors.outcomes import ACCURACY, LENGTH, Outcome
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.outcome_model import OutcomeModel
from lmedge_predictors.traits import traits_of

_RECENT_PROMPTS = 64


class OutcomePredictor:
    """The prior, or a trained model in its place, with running offsets for what has happened since."""

    def __init__(
        self, outcome: Outcome, prior: QualityPrior, model: OutcomeModel | None = None, last_seq: int = 0
    ) -> None:
        self.outcome = outcome
        self._prior = prior
        self._model = model
        self._last_seq = last_seq
        self._offsets = Offsets(outcome)
        self.tails = Tails()
        # An answer is soon observed, and its base need not be worked out again.
        self._recent: dict[Features, tuple[Sequence[tuple[Tag, bool]], list[float]]] = {}

    def predict(self, features: Features, tags: Sequence[tuple[Tag, bool]], profiling: bool = False) -> list[float]:
        base = (
            self._model.predict(features, tags, self._from_prior) if self._model else self._from_prior(features, tags)
        )
        if self.outcome is LENGTH:
            self._recent[features] = tuple(tags), base
            if len(self._recent) > _RECENT_PROMPTS:
                del self._recent[next(iter(self._recent))]
        return self._offsets.correct(base, features.kind, tags, profiling)

    def predict_each(self, rows: Sequence[Observation]) -> list[float]:
        return [
            self._offsets.correct([base], row.features.kind, [(row.tag, row.thinks)], row.profiling)[0]
            for row, base in zip(rows, self._base_of_each(rows), strict=True)
        ]

    def observe(self, rows: Sequence[Observation]) -> None:
        if not (known := [row for row in rows if self.outcome.observed(row) is not None]):
            return
        # Trees have learned from the older rows, but keep nothing of their tails.
        useful = [
            r
            for r in in_learning_order(known)
            if self._is_news(r) or (self.outcome is LENGTH and self.tails.wants(r.tag, r.thinks))
        ]
        for row, base in zip(useful, self._base_of_each(useful), strict=True):
            if self.outcome is LENGTH:
                self._observe_tail(row, base)
            if self._is_news(row):
                self._offsets.observe(row, base)

    def _observe_tail(self, row: Observation, base: float) -> None:
        [predicted] = self._offsets.correct([base], row.features.kind, [(row.tag, row.thinks)], row.profiling)
        error = math.log(row.timings.answer_tokens) - predicted
        if error > 0 or not row.cut_short:
            self.tails.observe(row.tag, row.thinks, row.features.kind, error)

    def forget(self) -> None:
        self._offsets = Offsets(self.outcome)

    def _is_news(self, row: Observation) -> bool:
        if self._model is None or row.seq is None or row.seq > self._last_seq:
            return True
        if self.outcome is ACCURACY and row.label_seq > self._last_seq:
            return True
        return self._model.inputs.position(row.tag, row.thinks) is None

    def _base_of_each(self, rows: Sequence[Observation]) -> list[float]:
        if not rows:
            return []
        if len(rows) == 1:
            (tags, base), ran = self._recent.pop(rows[0].features, ((), [])), (rows[0].tag, rows[0].thinks)
            if ran in tags:
                return [base[tags.index(ran)]]
        if self._model:
            return list(self._model.predict_each(rows, self._from_prior).tolist())
        return [self._from_prior(row.features, [(row.tag, row.thinks)])[0] for row in rows]

    def _from_prior(self, features: Features, tags: Sequence[tuple[Tag, bool]]) -> list[float]:
        return self.outcome.prior(self._prior, features, [(traits_of(tag), thinks) for tag, thinks in tags])
