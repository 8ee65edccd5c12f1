"""Accuracy and length as training problems."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmedge_predictors.observation import Observation
from lmedge_predictors.outcome_predictor import OutcomePredictor
from lmedge_predictors.outcomes import ACCURACY, LENGTH, Outcome
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.trained.forest import Matrix, Vector
from lmedge_predictors.trained.inputs import prompt_values
from lmedge_predictors.trained.outcome_model import KnownTag, Linear, OutcomeInputs
from lmedge_predictors.trained.store import Fit
from lmedge_predictors.training import measures
from lmedge_predictors.training.boosting import Shape, Table
from lmedge_predictors.training.problem import Prepared, Problem
from lmedge_predictors.training.split import chosen, held_out
from lmedge_predictors.training.word_scores import Words
from lmedge_predictors.traits import traits_of

_LEAST_TAG_ROWS = 20
_MOST_TAGS = 64
_NEWTON_STEPS = 8
_LEAST_EXPLAINED = 0.05


def _value(outcome: Outcome, row: Observation) -> float:
    """NaN where the row did not observe the outcome. The length of an answer that was cut is not known."""
    observed = None if outcome is LENGTH and row.cut_short else outcome.observed(row)
    return math.nan if observed is None else observed


class _TagLayer(NamedTuple):
    """Arrays have an entry for every row. A row that is not used has position -1 and an observed NaN."""

    linear: Linear
    positions: np.ndarray
    observed: Vector
    margins: Vector


class Groundwork:
    """Tag offsets and word scores for one set of rows. Accuracy and length each use the other's word score."""

    def __init__(self, rows: Sequence[Observation], prior: QualityPrior) -> None:
        self._rows = rows
        self._layers = {outcome: _fit_tags(outcome, rows, prior) for outcome in (ACCURACY, LENGTH)}
        accuracy, length = self._layers.values()
        self._errors = {
            ACCURACY: accuracy.observed - measures.chances(accuracy.margins),
            LENGTH: length.observed - length.margins,
        }
        self._words = Words(rows)
        self._for_all_tags = {outcome: self._words.fit(errors) for outcome, errors in self._errors.items()}

    def prepared(self, outcome: Outcome) -> Prepared | None:
        layer = self._layers[outcome]
        if not (used := layer.positions >= 0).any():
            return None
        weights, scores = map(list, zip(*self._for_all_tags.values(), strict=True))
        # What is left is each tag's own: one may be good at the very subject that another is bad at.
        left, own_scores = self._errors[outcome] - self._for_all_tags[outcome][1], np.zeros(len(used))
        for position in range(len(layer.linear.tags)):
            own = layer.positions == position
            tag_weights, tag_scores = self._words.fit(np.where(own, left, np.nan))
            # A weak score mostly adds noise to the gaps between tags, and those gaps are what decides a route.
            telling = measures.r_squared(left[own], tag_scores[own]) > _LEAST_EXPLAINED
            weights.append(tag_weights * telling)
            own_scores[own] = tag_scores[own] * telling
        word_weights = np.column_stack([*weights, self._words.rarity]).astype(np.float32)
        row_scores = np.column_stack([*scores, own_scores])[used].astype(np.float32)

        rows, inputs = chosen(self._rows, used), OutcomeInputs(outcome, layer.linear, word_weights)
        margins = inputs.worded(layer.margins[used].tolist(), row_scores)
        prompts: Matrix = np.array([prompt_values(row.features) for row in rows], dtype=np.float32)
        matrix = inputs.matrix(prompts, row_scores, margins, layer.positions[used].tolist())
        table = Table(matrix, layer.observed[used], margins, outcome is ACCURACY)
        return Prepared(rows, table, inputs.columns, layer.linear, word_weights)


class SharedGroundwork:
    def __init__(self, rows: Sequence[Observation], prior: QualityPrior) -> None:
        self.rows, self.prior = rows, prior
        self._made: dict[bool, Groundwork] = {}

    def get(self, everything: bool) -> Groundwork:
        if everything not in self._made:
            rows = self.rows if everything else chosen(self.rows, ~held_out(self.rows))
            self._made[everything] = Groundwork(rows, self.prior)
        return self._made[everything]


class OutcomeProblem(Problem):
    shape = Shape(depth=4, most_trees=90, rate=0.06)

    def __init__(self, outcome: Outcome, groundwork: SharedGroundwork) -> None:
        self._outcome, self._groundwork = outcome, groundwork
        self.target, self.binary = outcome.target, outcome is ACCURACY
        self.unit = "" if self.binary else "tokens"
        self.rows = [row for row in groundwork.rows if not math.isnan(_value(outcome, row))]
        apart = held_out(self.rows)
        self._seen, self._held_out = chosen(self.rows, ~apart), chosen(self.rows, apart)
        self.held_out_observed = np.array([_value(outcome, row) for row in self._held_out])

    def prepare(self, everything: bool) -> Prepared | None:
        return self._groundwork.get(everything).prepared(self._outcome)

    def predict_held_out(self, fit: Fit | None, last_seq: int) -> Vector:
        model = fit and fit.outcome_model(self.target)
        stack = OutcomePredictor(self._outcome, self._groundwork.prior, model, last_seq)
        stack.observe(self._seen)
        return np.array(stack.predict_each(self._held_out))

    def measures(self, predicted: Vector) -> measures.Measures:
        if self.binary:
            return measures.classification(self.held_out_observed, measures.chances(predicted))
        return measures.regression(np.exp(self.held_out_observed), np.exp(predicted))

    def naive(self) -> float:
        values = [_value(self._outcome, row) for row in self._seen]
        if self.binary:
            return math.log((sum(values) + 0.5) / (len(values) - sum(values) + 0.5))
        return math.log(np.mean(np.exp(values)))


def _fit_tags(outcome: Outcome, rows: Sequence[Observation], prior: QualityPrior) -> _TagLayer:
    values = np.array([_value(outcome, row) for row in rows])
    members = defaultdict(list)
    for i in np.flatnonzero(~np.isnan(values)).tolist():
        members[rows[i].tag.key, rows[i].thinks].append(i)
    groups = sorted((group for group in members.values() if len(group) >= _LEAST_TAG_ROWS), key=len, reverse=True)
    positions, margins, tags = np.full(len(rows), -1), np.zeros(len(rows)), []
    for position, group in enumerate(groups[:_MOST_TAGS]):
        latest = rows[group[-1]]
        traits = traits_of(latest.tag)
        base = np.array([outcome.prior(prior, rows[i].features, [(traits, latest.thinks)])[0] for i in group])
        observed, kinds = values[group], np.array([rows[i].features.kind for i in group])
        overall = _offset(outcome, observed, base, outcome.kind_variance + outcome.tag_variance)
        offsets = {"": overall}
        for kind in set(kinds.tolist()):
            own = kinds == kind
            variance = outcome.kind_variance + outcome.tag_kind_variance
            offsets[kind] = overall + _offset(outcome, observed[own], base[own] + overall, variance)
        positions[group], margins[group] = position, base + [offsets[kind] for kind in kinds.tolist()]
        digests = frozenset(rows[i].tag.digest for i in group) - {""}
        tags.append(KnownTag(latest.tag.key, latest.thinks, digests, traits, offsets))
    counts = Counter(row.features.kind for row in chosen(rows, positions >= 0))
    linear = Linear(prior, tuple(tags), frozenset(kind for kind, count in counts.items() if count >= _LEAST_TAG_ROWS))
    return _TagLayer(linear, positions, np.where(positions >= 0, values, np.nan), margins)


def _offset(outcome: Outcome, observed: Vector, base: Vector, variance: float) -> float:
    """The likeliest offset, if offsets are expected to have this variance."""
    if outcome is LENGTH:
        slope, curvature = outcome.evidence(float(observed.mean()), float(base.mean()))
        return slope / (curvature + 1 / (variance * len(observed)))
    offset = 0.0
    for _ in range(_NEWTON_STEPS):
        chance = measures.chances(base + offset)
        step = ((observed - chance).sum() - offset / variance) / ((chance * (1 - chance)).sum() + 1 / variance)
        offset += float(np.clip(step, -1.5, 1.5))
    return offset
