"""Turns tallies into comparisons of two tags, and keeps those that show more than chance."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_predictors.evidence.tallies import LEAST_ABOVE_LUCK, LEAST_LUCK, Answerer, Score, Tallies
from lmedge_predictors.outcomes import probability

# Chance gives a gap of this many standard errors, in one direction, one time in twenty.
_LEAST_Z = 1.64
_QUESTIONS_TO_SHOW_A_TIE = 200
# Two tags that were asked different questions may differ by their questions alone, however many there are.
# So each such label counts for a fraction of one, and all of them for no more than this many.
_UNSHARED_WORTH, _MOST_UNSHARED = 0.2, 100


class Side(NamedTuple):
    answerer: Answerer
    questions: float
    right: float


class Comparison(NamedTuple):
    first: Side
    second: Side
    luck: float  # the share of these questions that a blind guess gets right


class Contest(NamedTuple):
    """All the comparisons of two tags on one kind of prompt."""

    comparisons: tuple[Comparison, ...]
    lead: float  # how many more the first got right than it would have as the second's equal
    variance: float  # of that lead, by chance

    @property
    def questions(self) -> float:
        return sum(min(each.first.questions, each.second.questions) for each in self.comparisons)

    @property
    def is_decisive(self) -> bool:
        """Whether there are so many questions, within the tags' reach, that even a tie is a finding."""
        if self.questions < _QUESTIONS_TO_SHOW_A_TIE:
            return False
        beyond_luck = sum(a.right + b.right - luck * (a.questions + b.questions) for a, b, luck in self.comparisons)
        return beyond_luck / (2 * self.questions) >= LEAST_ABOVE_LUCK


Pair = tuple[Answerer, Answerer]
# Comparisons, each with its weight.
Weighed = tuple[tuple[Comparison, float], ...]


def contests(tallies: Tallies, kind: Kind, same_as: Mapping[Answerer, Answerer]) -> dict[Pair, Contest]:
    """Among the answerers in `same_as`, which also gives the digest that each imported name stands for."""
    by_pair: dict[Pair, list[Comparison]] = defaultdict(list)
    for one, other, luck in _comparisons(tallies, kind, sorted(same_as)):
        first, second = sorted(side._replace(answerer=same_as[side.answerer]) for side in (one, other))
        if first.answerer.weights != second.answerer.weights:
            by_pair[first.answerer, second.answerer].append(Comparison(first, second, luck))
    return {pair: _contest(found) for pair, found in by_pair.items()}


def beyond_chance(by_kind: Mapping[Kind, Mapping[Pair, Contest]]) -> dict[Kind, Weighed]:
    """A pair's gap counts on one kind if it is clear there, or if it leans the way of a clear gap over all kinds."""
    by_pair: dict[Pair, list[Contest]] = defaultdict(list)
    for found in by_kind.values():
        for pair, contest in found.items():
            by_pair[pair].append(contest)
    overall = {pair: _z_score(found) for pair, found in by_pair.items()}
    kept: dict[Kind, list[tuple[Comparison, float]]] = defaultdict(list)
    for kind, found in by_kind.items():
        rivals = Counter(itertools.chain.from_iterable(found))
        for pair, contest in found.items():
            own = _z_score([contest])
            is_clear = abs(own) >= _LEAST_Z or (abs(overall[pair]) >= _LEAST_Z and own * overall[pair] > 0)
            if is_clear or contest.is_decisive:
                # A label is in a comparison with each rival. With this weight it counts once in all.
                weight = 2 / (1 + (rivals[pair[0]] + rivals[pair[1]]) / 2)
                kept[kind] += [(each, weight) for each in contest.comparisons]
    return {kind: tuple(found) for kind, found in kept.items()}


def _comparisons(tallies: Tallies, kind: Kind, answerers: list[Answerer]) -> Iterator[Comparison]:
    sources = [scores for (own_kind, _), scores in tallies.scores.items() if own_kind == kind]
    labelled = [answerer for answerer in answerers if any(answerer in scores for scores in sources)]
    for a, b in itertools.combinations(labelled, 2):
        bands = tallies.shared.get((kind, a, b), {}).values()
        for met in bands:
            sides = Side(a, met.questions, met.first_right), Side(b, met.questions, met.second_right)
            yield Comparison(*sides, met.lucky / met.questions)
        # Two tags of one source that have few questions in common are compared on the rest.
        shared = sum(met.questions for met in bands)
        for first, second in ((scores[a], scores[b]) for scores in sources if a in scores and b in scores):
            if shared < _UNSHARED_WORTH * min(first.questions, second.questions):
                easier_by = first.ease / first.questions - second.ease / second.questions
                yield Comparison(
                    _discounted(a, first, easier_by / 2), _discounted(b, second, -easier_by / 2), LEAST_LUCK
                )


def _discounted(answerer: Answerer, score: Score, easier_by: float) -> Side:
    """The score as it would have been on questions of the same difficulty as its rival's."""
    log_odds = math.log((score.right + 0.5) / (score.questions - score.right + 0.5))
    questions = 1 / (1 / (_UNSHARED_WORTH * score.questions) + 1 / _MOST_UNSHARED)
    return Side(answerer, questions, questions * probability(log_odds - easier_by))


def _contest(found: list[Comparison]) -> Contest:
    lead = variance = 0.0
    for first, second, _ in found:
        questions = first.questions + second.questions
        share = (first.right + second.right) / questions
        lead += first.right - first.questions * share
        variance += first.questions * second.questions / questions * share * (1 - share)
    return Contest(tuple(found), lead, variance)


def _z_score(found: Iterable[Contest]) -> float:
    """The Cochran-Mantel-Haenszel test with a continuity correction. It is positive where the first tag is ahead."""
    lead = variance = 0.0
    for contest in found:
        lead, variance = lead + contest.lead, variance + contest.variance
    return math.copysign(max(abs(lead) - 0.5, 0), lead) / math.sqrt(variance) if variance > 1e-9 else 0.0
