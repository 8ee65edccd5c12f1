"""Stacks the layers that predict the log-odds of a right answer: the catalogue, the labels, and trained trees."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lmedge_predictors.catalogue.rating import Basis, Rater
from lmedge_predictors.evidence.ratings import Evidence
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.tag import Lineup, Tag
from lmedge_predictors.trained.outcome_model import OutcomeModel

_CAUTION = 2.0


class Accuracies(NamedTuple):
    """Columns with one entry for each tag."""

    log_odds: list[float]
    uncertainty: tuple[float, ...]
    basis: tuple[Basis, ...]


class AccuracyPredictor:
    """Trees answer only for the kinds of prompt on which they were seen to help, and for the tags that they know."""

    def __init__(self, prior: QualityPrior, rater: Rater, model: OutcomeModel | None = None, last_seq: int = 0) -> None:
        self._prior, self._rater = prior, rater
        self._model, self._last_seq = model, last_seq
        self.forget()

    def forget(self) -> None:
        self._offered: Mapping[str, Tag] = {}
        self.evidence = Evidence(self._prior, self._rater)
        # The trees hold what these labels say already. What later ones add is the difference between the two.
        self._evidence_at_training = Evidence(self._prior, self._rater)

    def rate_with(self, rater: Rater) -> None:
        self._rater = rater
        self.evidence.rate_with(rater)
        self._evidence_at_training.rate_with(rater)

    def offer(self, tags: Mapping[str, Tag]) -> None:
        """All the cluster's tags, so that a rating does not depend on which of them a request may use."""
        if tags is not self._offered:
            self._offered = tags
            self.evidence.offer(tags.values())
            self._evidence_at_training.offer(tags.values())

    def observe(self, rows: Sequence[Observation]) -> None:
        for row in rows:
            self.evidence.observe(row)
            if self._model and row.seq is not None and max(row.seq, row.label_seq) <= self._last_seq:
                self._evidence_at_training.observe(row)

    def predict(self, features: Features, lineup: Lineup) -> Accuracies:
        ease, ratings = self._prior.ease(features), self.evidence.ratings(features.kind, lineup)
        rated = [ease + strength for strength in ratings.strength]
        positions = self._model.positions(lineup) if self._model and features.kind in self._model.kinds else []
        known = {i: position for i, position in enumerate(positions) if position is not None}
        if not (self._model and known):
            return Accuracies(_cautious(rated, ratings.uncertainty), ratings.uncertainty, ratings.basis)
        earlier = self._evidence_at_training.ratings(features.kind, lineup)
        by_trees = dict(zip(known, self._model.predict(features, list(known.values())), strict=True))
        added = {i: value - ease - earlier.strength[i] for i, value in by_trees.items()}
        common = 0.0
        if len(known) < len(lineup):
            # What the trees add for the tags that they know is about the prompt, so it holds for the others too.
            # Where a tag's labels have been pruned, only the model's own margin tells that from the tag's part.
            margins = zip(known, self._model.inputs.margins(features, list(known.values())), strict=True)
            parts = [added[i] if earlier.basis[i] == "measured" else by_trees[i] - margin for i, margin in margins]
            common = sum(parts) / len(parts)
        log_odds = [value + added.get(i, common) for i, value in enumerate(rated)]
        doubts = [0.0 if i in known else doubt for i, doubt in enumerate(ratings.uncertainty)]
        basis: list[Basis] = ["measured" if i in known else own for i, own in enumerate(ratings.basis)]
        return Accuracies(_cautious(log_odds, doubts), ratings.uncertainty, tuple(basis))

    def predict_each(self, rows: Sequence[Observation]) -> list[float]:
        """Each row's own tag on its prompt, as if all the rows' tags were on offer."""
        lineup = tuple({(row.tag, row.thinks): None for row in rows})
        places = {pair: i for i, pair in enumerate(lineup)}
        by_prompt = {features: self.predict(features, lineup).log_odds for features in {row.features for row in rows}}
        return [by_prompt[row.features][places[row.tag, row.thinks]] for row in rows]


def _cautious(log_odds: list[float], uncertainty: Sequence[float]) -> list[float]:
    """Widens each tag's gap to the best while its rating is uncertain, to twice the gap at most.

    Among several tags that look nearly as good as the best, the one that is chosen is often one that was overrated.
    That bias goes with the variance of the ratings, so it fades quickly as labels settle them.
    """
    best = max(log_odds, default=0.0)
    return [value - min(best - value, _CAUTION * doubt**2) for value, doubt in zip(log_odds, uncertainty, strict=True)]
