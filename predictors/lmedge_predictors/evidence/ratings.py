"""Each tag's strength on a kind of prompt: the catalogue's, corrected by what labels show."""

import math
from collections import defaultdict
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_predictors.catalogue.entries import ABILITY_OF
from lmedge_predictors.catalogue.rating import Basis, Rated, Rater
from lmedge_predictors.evidence.comparisons import comparisons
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
_RESULTS_KEPT = 2_048


class Ratings(NamedTuple):
    """Columns with one entry for each tag. A strength is in log-odds, and its uncertainty a standard deviation."""

    strength: tuple[float, ...]
    uncertainty: tuple[float, ...]
    basis: tuple[Basis, ...]


class _Findings(NamedTuple):
    corrections: dict[Kind, dict[str, Belief]]  # by weights
    scores: dict[tuple[Kind, Answerer], Score]  # from all sources together


class Evidence:
    """The result does not depend on the order of the labels. It is worked out when a rating is next asked for."""

    def __init__(self, prior: QualityPrior, rater: Rater) -> None:
        self._prior, self._rater = prior, rater
        self._tallies = Tallies()
        self._described: dict[str, Tag] = {}  # by key: what an imported name stands for now
        self._rated: dict[tuple[Tag, bool], Rated] = {}
        self._findings: _Findings | None = None
        self._ratings: dict[tuple[Kind, Lineup], Ratings] = {}

    def observe(self, row: Observation) -> None:
        if row.correct is not None:
            self._tallies.add(row, self._prior.ease(row.features))
            self._outdate()

    def rate_with(self, rater: Rater) -> None:
        self._rater = rater
        self._rated.clear()
        self._outdate()

    def ratings(self, kind: Kind, lineup: Lineup) -> Ratings:
        if (ratings := self._ratings.get((kind, lineup))) is None:
            if len(self._ratings) >= _RESULTS_KEPT:
                self._ratings.clear()
            findings = self._find(lineup)
            live = self._tallies.scores.get((kind, LIVE), {})
            # Only labels of real requests say how hard this site's prompts are. A quiz or an import may be of any.
            level = shared_level([(score, self._after(kind, *self._tag_of(a)).mean) for a, score in live.items()])
            beliefs = [self._after(kind, tag, thinks) for tag, thinks in lineup]
            ratings = self._ratings[kind, lineup] = Ratings(
                tuple(level + belief.mean for belief in beliefs),
                tuple(math.sqrt(belief.variance) for belief in beliefs),
                tuple(self._basis(findings, kind, tag, thinks) for tag, thinks in lineup),
            )
        return ratings

    def score(self, kind: Kind, tag: Tag, thinks: bool) -> Score:
        """The tag's labels of this kind."""
        return self._find(((tag, thinks),)).scores.get((kind, self._answerer(tag, thinks)), Score())

    def _outdate(self) -> None:
        self._findings = None
        self._ratings.clear()

    def _find(self, lineup: Lineup) -> _Findings:
        for tag, _ in lineup:
            if tag.digest and self._described.get(tag.key) != tag:
                self._described[tag.key] = tag
                self._outdate()
        if self._findings is None:
            self._findings = self._weigh_labels()
        return self._findings

    def _weigh_labels(self) -> _Findings:
        tags = {answerer: self._tag_of(answerer) for answerer in self._tallies.tags}
        same_as = {answerer: self._answerer(*pair) for answerer, pair in tags.items()}
        tags = {same_as[answerer]: pair for answerer, pair in tags.items()}
        corrected = {}
        for kind, found in comparisons(self._tallies, same_as).items():
            compared = sorted({side.answerer for each in found for side in (each.first, each.second)})
            corrected[kind] = corrections(found, tuple((each, self._before(kind, *tags[each])) for each in compared))
        scores: dict[tuple[Kind, Answerer], Score] = defaultdict(Score)
        for (kind, _), by_answerer in self._tallies.scores.items():
            for answerer, score in by_answerer.items():
                scores[kind, same_as[answerer]].questions += score.questions
                scores[kind, same_as[answerer]].right += score.right
        return _Findings(corrected, scores)

    def _tag_of(self, answerer: Answerer) -> tuple[Tag, bool]:
        tag = self._tallies.tags[answerer]
        if tag.digest or (described := self._described.get(tag.key)) is None:
            return tag, answerer.thinks
        # A tag that was only named is not known to think. It did as it does by default.
        return described, answerer.thinks if tag.thinks(None) else described.thinks(None)

    def _answerer(self, tag: Tag, thinks: bool) -> Answerer:
        return Answerer(tag.digest or self._described.get(tag.key, tag).digest or tag.key, thinks)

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
        by_kind = {each: found[weights] for each, found in self._find(()).corrections.items() if weights in found}
        own = by_kind.pop(kind, Belief(0.0, before.variance))
        carried = _CARRY_OVER * sum(other.mean for other in by_kind.values())
        # The more a kind's own labels have settled, the less is left for the other kinds to move.
        return Belief(before.mean + own.mean + carried * own.variance / before.variance, own.variance)

    def _basis(self, findings: _Findings, kind: Kind, tag: Tag, thinks: bool) -> Basis:
        answerer = self._answerer(tag, thinks)
        questions = findings.scores.get((kind, answerer), Score()).questions
        has_moved = questions and answerer.weights in findings.corrections.get(kind, {})
        return "measured" if has_moved or questions >= _LEAST_MEASURED_QUESTIONS else self._rate(tag, thinks).basis
