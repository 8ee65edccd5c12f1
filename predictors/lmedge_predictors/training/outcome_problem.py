"""Accuracy and length as training problems."""

import math
from collections.abc import Sequence

import numpy as np

from lmedge_predictors.accuracy_predictor import AccuracyPredictor
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.length_predictor import LengthPredictor
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import ACCURACY, LENGTH, Outcome
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.trained.forest import Matrix, Vector
from lmedge_predictors.trained.inputs import prompt_values
from lmedge_predictors.trained.outcome_model import OutcomeInputs
from lmedge_predictors.trained.store import Fit
from lmedge_predictors.training import measures
from lmedge_predictors.training.boosting import Shape, Table
from lmedge_predictors.training.choice import chooses_better
from lmedge_predictors.training.problem import Prepared, Problem
from lmedge_predictors.training.split import chosen, held_out, prompt_numbers
from lmedge_predictors.training.tag_offsets import fit_tags, observed_value
from lmedge_predictors.training.word_scores import Words

_LEAST_EXPLAINED = 0.05


class Groundwork:
    """Tag offsets and word scores for one set of rows. Accuracy and length each use the other's word score."""

    def __init__(self, rows: Sequence[Observation], prior: QualityPrior, rater: Rater) -> None:
        self._rows = rows
        self._layers = {outcome: fit_tags(outcome, rows, prior, rater) for outcome in (ACCURACY, LENGTH)}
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
    def __init__(self, rows: Sequence[Observation], prior: QualityPrior, rater: Rater) -> None:
        self.rows, self.prior, self.rater = rows, prior, rater
        self._made: dict[bool, Groundwork] = {}

    def get(self, everything: bool) -> Groundwork:
        if everything not in self._made:
            rows = self.rows if everything else chosen(self.rows, ~held_out(self.rows))
            self._made[everything] = Groundwork(rows, self.prior, self.rater)
        return self._made[everything]


class OutcomeProblem(Problem):
    shape = Shape(depth=4, most_trees=90, rate=0.06)

    def __init__(self, outcome: Outcome, groundwork: SharedGroundwork) -> None:
        self._outcome, self._groundwork = outcome, groundwork
        self.target, self.binary = outcome.target, outcome is ACCURACY
        self.unit = "" if self.binary else "tokens"
        self.rows = [row for row in groundwork.rows if not math.isnan(observed_value(outcome, row))]
        apart = held_out(self.rows)
        self._seen, self._held_out = chosen(self.rows, ~apart), chosen(self.rows, apart)
        self.held_out_observed = np.array([observed_value(outcome, row) for row in self._held_out])

    def prepare(self, everything: bool) -> Prepared | None:
        return self._groundwork.get(everything).prepared(self._outcome)

    def predict_held_out(self, fit: Fit | None, last_seq: int) -> Vector:
        model = fit and fit.outcome_model(self.target)
        prior, rater = self._groundwork.prior, self._groundwork.rater
        stack = (
            AccuracyPredictor(prior, rater, model, last_seq) if self.binary else LengthPredictor(prior, model, last_seq)
        )
        stack.observe(self._seen)
        return np.array(stack.predict_each(self._held_out))

    def where_useful(self, fit: Fit, predicted: Vector, without_trees: Vector) -> Fit | None:
        """Accuracy is predicted only to choose a tag, so trees must make that choice better, kind by kind."""
        if not self.binary or fit.linear is None:
            return fit
        kinds, helped = np.array([row.features.kind for row in self._held_out]), set()
        for kind in fit.linear.kinds & set(kinds.tolist()):
            own = kinds == kind
            rows, new, old = chosen(self._held_out, own), predicted[own], without_trees[own]
            # Trees must know more than how hard these questions are on average, which says nothing of others.
            observed = self.held_out_observed[own]
            new_loss = measures.losses(observed, new, binary=True)
            old_loss = measures.losses(observed, measures.at_best_level(observed, old), binary=True)
            if measures.is_clearly_lower(new_loss, old_loss, prompt_numbers(rows)) and chooses_better(rows, new, old):
                helped.add(kind)
        return fit.limited_to(frozenset(helped)) if helped else None

    def measures(self, predicted: Vector) -> measures.Measures:
        if self.binary:
            return measures.classification(self.held_out_observed, measures.chances(predicted))
        return measures.regression(np.exp(self.held_out_observed), np.exp(predicted))

    def naive(self) -> float:
        values = [observed_value(self._outcome, row) for row in self._seen]
        if self.binary:
            return math.log((sum(values) + 0.5) / (len(values) - sum(values) + 0.5))
        return math.log(np.mean(np.exp(values)))
