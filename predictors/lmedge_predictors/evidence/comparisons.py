"""Turns tallies into comparisons of two tags, and keeps those that show more than chance."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from lmedge_config.kinds import Kind
from lmedge_predictors.evidence.tallies import Answerer, Score, Tallies
from lmedge_predictors.outcomes import probability

# Chance gives a gap of this many standard errors, in one direction, one time in twenty.
_LEAST_Z = 1.64
# With this many questions, a small gap is itself a finding.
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
    weight: float = 1.0


_Pair = tuple[Answerer, Answerer]


def comparisons(tallies: Tallies, same_as: Mapping[Answerer, Answerer]) -> dict[Kind, tuple[Comparison, ...]]:
    """`same_as` gives the digest that each imported name stands for.

    A pair's gap counts on one kind if it is clear there, or if it leans the way of a clear gap over all kinds.
    """
    by_pair: dict[_Pair, dict[Kind, list[Comparison]]] = defaultdict(lambda: defaultdict(list))
    for kind, first, second in itertools.chain(_on_shared_questions(tallies), _on_other_questions(tallies)):
        first, second = sorted(side._replace(answerer=same_as.get(side[0], side[0])) for side in (first, second))
        if first.answerer.weights != second.answerer.weights:
            by_pair[first.answerer, second.answerer][kind].append(Comparison(first, second))
    rivals = Counter((kind, answerer) for pair, by_kind in by_pair.items() for kind in by_kind for answerer in pair)
    kept: dict[Kind, list[Comparison]] = defaultdict(list)
    for pair, by_kind in by_pair.items():
        overall = _z_score([each for found in by_kind.values() for each in found])
        for kind, found in by_kind.items():
            own, questions = _z_score(found), sum(min(a.questions, b.questions) for a, b, _ in found)
            is_clear = abs(own) >= _LEAST_Z or (abs(overall) >= _LEAST_Z and own * overall > 0)
            if is_clear or questions >= _QUESTIONS_TO_SHOW_A_TIE:
                # A label is in a comparison with each rival. With this weight it counts once in all.
                weight = 2 / (1 + sum(rivals[kind, answerer] for answerer in pair) / 2)
                kept[kind] += [each._replace(weight=weight) for each in found]
    return {kind: tuple(found) for kind, found in kept.items()}


def _on_shared_questions(tallies: Tallies) -> Iterator[tuple[Kind, Side, Side]]:
    for (kind, first, second), bands in tallies.shared.items():
        for met in bands.values():
            yield kind, Side(first, met.questions, met.first_right), Side(second, met.questions, met.second_right)


def _on_other_questions(tallies: Tallies) -> Iterator[tuple[Kind, Side, Side]]:
    """For two tags of one source that have few questions in common."""
    for (kind, _), scores in tallies.scores.items():
        for pair in itertools.combinations(sorted(scores), 2):
            first, second = scores[pair[0]], scores[pair[1]]
            shared = sum(met.questions for met in tallies.shared.get((kind, *pair), {}).values())
            if shared < _UNSHARED_WORTH * min(first.questions, second.questions):
                easier_by = first.ease / first.questions - second.ease / second.questions
                yield kind, _discounted(pair[0], first, easier_by / 2), _discounted(pair[1], second, -easier_by / 2)


def _discounted(answerer: Answerer, score: Score, easier_by: float) -> Side:
    """The score as it would have been on questions of the same difficulty as its rival's."""
    log_odds = math.log((score.right + 0.5) / (score.questions - score.right + 0.5))
    questions = 1 / (1 / (_UNSHARED_WORTH * score.questions) + 1 / _MOST_UNSHARED)
    return Side(answerer, questions, questions * probability(log_odds - easier_by))


def _z_score(found: list[Comparison]) -> float:
    """The Cochran-Mantel-Haenszel test with a continuity correction. It is positive where the first tag is ahead."""
    excess = variance = 0.0
    for first, second, _ in found:
        questions = first.questions + second.questions
        share = (first.right + second.right) / questions
        excess += first.right - first.questions * share
        variance += first.questions * second.questions / questions * share * (1 - share)
    return math.copysign(max(abs(excess) - 0.5, 0), excess) / math.sqrt(variance) if variance > 1e-9 else 0.0
