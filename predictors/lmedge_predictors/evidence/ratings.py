"""Each tag's strength on a kind of prompt: the catalogue's, corrected by what labels show."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_predictors.catalogue.entries import ABILITY_OF
from lmedge_predictors.catalogue.rating import Basis, Rated, Rater
from lmedge_predictors.evidence.comparisons import Contest, Pair, beyond_chance, contests
from lmedge_predictors.evidence.posterior import Belief, corrections, shared_level
from lmedge_predictors.evidence.tallies import LIVE, Answerer, Score, Tallies
from lmedge_predictors.observation import Observation
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.tag import Lineup, Tag
from lmedge_predictors.traits import traits_of

# A tag's strength on one site's prompts differs by about this much from its strength on the benchmarks.
_SITE_UNCERTAINTY = 0.45
# The share of a correction on one kind that carries over to each of the others.
_CARRY_OVER = 0.07
_LEAST_MEASURED_QUESTIONS = 5
# Praise for one tag must not make real work look easy enough for a tag that was never tried.
_MOST_LEVEL = 0.5
_RESULTS_KEPT = 2_048


class Ratings(NamedTuple):
    """Columns with one entry for each tag. A strength is in log-odds, and its uncertainty a standard deviation."""

    strength: tuple[float, ...]
    uncertainty: tuple[float, ...]
    basis: tuple[Basis, ...]


class Evidence:
    """The result does not depend on the order of the labels. It is worked out when a rating is next asked for."""

    def __init__(self, prior: QualityPrior, rater: Rater) -> None:
        self._prior, self._rater = prior, rater
        self._tallies = Tallies()
        self._offered: dict[str, Tag] = {}  # by key: what an imported name stands for now
        self._rated: dict[tuple[Tag, bool], Rated] = {}
        self._contests: dict[Kind, dict[Pair, Contest]] = {}
        self._corrections: dict[Kind, dict[str, Belief]] | None = None  # by weights
        self._ratings: dict[tuple[Kind, Lineup], Ratings] = {}

    def observe(self, row: Observation) -> None:
        if row.correct is not None:
            self._tallies.add(row, self._prior.ease(row.features))
            self._contests.pop(row.features.kind, None)
            self._outdate()

    def rate_with(self, rater: Rater) -> None:
        self._rater = rater
        self._rated.clear()
        self._outdate()

    def offer(self, tags: Iterable[Tag]) -> None:
        """Imported labels count only for tags that are on offer, since an import may name hundreds of others."""
        for tag in tags:
            known = self._offered.get(tag.key)
            if known is None or (tag.digest and tag != known):
                self._offered[tag.key] = tag
                self._contests.clear()
                self._outdate()

    def ratings(self, kind: Kind, lineup: Lineup) -> Ratings:
        if (ratings := self._ratings.get((kind, lineup))) is None:
            if len(self._ratings) >= _RESULTS_KEPT:
                self._ratings.clear()
            self.offer(tag for tag, _ in lineup)
            live = self._tallies.scores.get((kind, LIVE), {})
            # Only labels of real requests say how hard this site's prompts are. A quiz or an import may be of any.
            level = shared_level([(score, self._after(kind, *self._tag_of(a)).mean) for a, score in live.items()])
            beliefs = [self._after(kind, tag, thinks) for tag, thinks in lineup]
            measured = self._measured(kind)
            ratings = self._ratings[kind, lineup] = Ratings(
                tuple(min(level, _MOST_LEVEL) + belief.mean for belief in beliefs),
                tuple(math.sqrt(belief.variance) for belief in beliefs),
                tuple("measured" if self._answerer(*pair) in measured else self._rate(*pair).basis for pair in lineup),
            )
        return ratings

    def score(self, kind: Kind, tag: Tag, thinks: bool) -> Score:
        """The tag's labels of this kind, from all sources."""
        same_as, wanted = self._same_as(), self._answerer(tag, thinks)
        sources = (scores for (own_kind, _), scores in self._tallies.scores.items() if own_kind == kind)
        own = [score for scores in sources for answerer, score in scores.items() if same_as.get(answerer) == wanted]
        return Score(sum(score.questions for score in own), sum(score.right for score in own))

    def _outdate(self) -> None:
        self._corrections = None
        self._ratings.clear()

    def _same_as(self) -> dict[Answerer, Answerer]:
        counted = (answerer for answerer, tag in self._tallies.tags.items() if tag.digest or tag.key in self._offered)
        return {answerer: self._answerer(*self._tag_of(answerer)) for answerer in counted}

    def _weigh_labels(self) -> dict[Kind, dict[str, Belief]]:
        if self._corrections is None:
            same_as = self._same_as()
            tags = {same: self._tag_of(answerer) for answerer, same in same_as.items()}
            for kind in {kind for kind, _ in self._tallies.scores} - self._contests.keys():
                self._contests[kind] = contests(self._tallies, kind, same_as)
            self._corrections = {}
            for kind, found in beyond_chance(self._contests).items():
                compared = sorted({side.answerer for each, _ in found for side in (each.first, each.second)})
                before = tuple((answerer, self._before(kind, *tags[answerer])) for answerer in compared)
                self._corrections[kind] = corrections(found, before)
        return self._corrections

    def _measured(self, kind: Kind) -> set[Answerer]:
        """Labels of a quiz or an import for one tag alone say nothing of it, so they do not make it measured."""
        moved, live = self._weigh_labels().get(kind, {}), self._tallies.scores.get((kind, LIVE), {})
        return {answerer for answerer, score in live.items() if score.questions >= _LEAST_MEASURED_QUESTIONS} | {
            answerer
            for pair, contest in self._contests.get(kind, {}).items()
            for answerer in pair
            if answerer.weights in moved or contest.questions >= _LEAST_MEASURED_QUESTIONS
        }

    def _tag_of(self, answerer: Answerer) -> tuple[Tag, bool]:
        tag = self._tallies.tags[answerer]
        if tag.digest or not (described := self._offered.get(tag.key, tag)).digest:
            return tag, answerer.thinks
        # A tag that was only named is not known to think. It did as it does by default.
        return described, answerer.thinks if tag.thinks(None) else described.thinks(None)

    def _answerer(self, tag: Tag, thinks: bool) -> Answerer:
        return Answerer(tag.digest or self._offered.get(tag.key, tag).digest or tag.key, thinks)

    def _rate(self, tag: Tag, thinks: bool) -> Rated:
        if (rated := self._rated.get((tag, thinks))) is None:
            if len(self._rated) >= _RESULTS_KEPT:
                self._rated.clear()
            rated = self._rated[tag, thinks] = self._rater.rate(tag, thinks)
        return rated

    def _before(self, kind: Kind, tag: Tag, thinks: bool) -> Belief:
        abilities, column = self._rate(tag, thinks).abilities, ABILITY_OF[kind]
        uncertainty = math.hypot(self._prior.skill(kind).slope * abilities.uncertainty[column], _SITE_UNCERTAINTY)
        return Belief(self._prior.strength(kind, abilities.mean[column], traits_of(tag)), uncertainty**2)

    def _after(self, kind: Kind, tag: Tag, thinks: bool) -> Belief:
        before, weights = self._before(kind, tag, thinks), self._answerer(tag, thinks).weights
        by_kind = {each: found[weights] for each, found in self._weigh_labels().items() if weights in found}
        own = by_kind.pop(kind, Belief(0.0, before.variance))
        carried = _CARRY_OVER * sum(other.mean for other in by_kind.values())
        # The more a kind's own labels have settled, the less is left for the other kinds to move.
        return Belief(before.mean + own.mean + carried * own.variance / before.variance, own.variance)
