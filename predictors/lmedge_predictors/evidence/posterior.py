"""The likeliest corrections to the tags' strengths, given comparisons and how sure each strength was before.

Each comparison has a difficulty of its own, which is fitted and thrown away. So only the gap between two tags says
anything of them, and two tags that both get everything wrong, or right, or no more than luck gives, say nothing.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.evidence.comparisons import Weighed
from lmedge_predictors.evidence.tallies import Answerer, Score
from lmedge_predictors.outcomes import probability

# This is wide enough for any set of questions, and only keeps a difficulty finite.
_DIFFICULTY_VARIANCE = 25.0
# How far the ease of one site's prompts of one kind may be from the prior's.
_LEVEL_VARIANCE = 0.3
_MOST_STEPS, _LARGEST_STEP, _SETTLED = 40, 1.0, 1e-4

_Floats = NDArray[np.float64]
_Places = NDArray[np.intp]


class Belief(NamedTuple):
    mean: float
    variance: float


@functools.lru_cache(maxsize=64)
def corrections(found: Weighed, before: tuple[tuple[Answerer, Belief], ...]) -> dict[str, Belief]:
    """By weights: thinking on and off share one correction. Fisher scoring, on binomial likelihoods."""
    beliefs = dict(before)
    variances = {answerer.weights: belief.variance for answerer, belief in before}
    index = {weights: i for i, weights in enumerate(variances)}
    precision = np.diag([1 / variance for variance in variances.values()])
    # These arrays have a row for each comparison, and a column for each of its two sides.
    sides = [each[:2] for each, _ in found]
    weight, luck = np.array([[weight] for _, weight in found]), np.array([[each.luck] for each, _ in found])
    questions = weight * np.array([[side.questions for side in pair] for pair in sides])
    right = weight * np.array([[side.right for side in pair] for pair in sides])
    strength = np.array([[beliefs[side.answerer].mean for side in pair] for pair in sides])
    first, second = np.array([[index[side.answerer.weights] for side in pair] for pair in sides]).T
    half = np.array([0.5, -0.5])

    correction, level = np.zeros(len(index)), np.zeros(len(found))
    for _ in range(_MOST_STEPS):
        gap = strength[:, 0] + correction[first] - strength[:, 1] - correction[second]
        knows = 1 / (1 + np.exp(-np.clip(level[:, None] + gap[:, None] * half, -12, 12)))
        # Luck is a soft floor under the chance of a right answer, and leaves a score well above it as it is.
        chance = np.hypot(knows, luck) / np.hypot(1, luck)
        gain = chance * knows**2 * (1 - knows) / (knows**2 + luck**2)
        slope = (right - questions * chance) * gain / (chance * (1 - chance))
        curvature = questions * gain**2 / (chance * (1 - chance))
        level_slope = slope.sum(axis=1) - level / _DIFFICULTY_VARIANCE
        level_curvature = curvature.sum(axis=1) + 1 / _DIFFICULTY_VARIANCE
        # Each difficulty is eliminated, which leaves one equation for each tag.
        coupling = curvature @ half
        gap_slope = slope @ half - coupling * level_slope / level_curvature
        gap_curvature = curvature @ half**2 - coupling**2 / level_curvature
        hessian = precision.copy()
        for rows, columns, sign in ((first, first, 1), (second, second, 1), (first, second, -1), (second, first, -1)):
            np.add.at(hessian, (rows, columns), sign * gap_curvature)
        gradient = np.bincount(first, gap_slope, len(index)) - np.bincount(second, gap_slope, len(index))
        step = np.linalg.solve(hessian, gradient - precision @ correction)
        level_step = (level_slope - coupling * (step[first] - step[second])) / level_curvature
        largest = max(np.abs(step).max(), np.abs(level_step).max())
        correction += step * _LARGEST_STEP / max(largest, _LARGEST_STEP)
        level += level_step * _LARGEST_STEP / max(largest, _LARGEST_STEP)
        if largest < _SETTLED:
            break
    # Only gaps decide a choice, so the variance is that of a tag's gap to the mean of those compared.
    centring = np.eye(len(index)) - 1 / len(index)
    after, at_first = (np.diag(centring @ np.linalg.inv(each) @ centring) for each in (hessian, precision))
    left = after / at_first / np.diag(precision)
    correction += _anchors(first, second, strength, correction)
    return {weights: Belief(correction.item(i), left.item(i)) for weights, i in index.items()}


def _anchors(first: _Places, second: _Places, strength: _Floats, correction: _Floats) -> _Floats:
    """For each tag, the shift that leaves the best of its group as strong as the group's best was before.

    A group is the tags that are linked by comparisons. Their labels say how they differ from each other, and nothing
    of how they stand to a tag outside it: a 3B that routs a 1B has not beaten an 8B.
    """
    group = np.arange(len(correction))
    for one, other in set(zip(first.tolist(), second.tolist(), strict=True)):
        group[group == group[other]] = group[one]
    corrected = strength + correction[np.column_stack([first, second])]
    shifts = np.zeros(len(correction))
    for label in set(group.tolist()):
        inside = group[first] == label
        shifts[group == label] = strength[inside].max() - corrected[inside].max()
    return shifts


def shared_level(scores: Sequence[tuple[Score, float]]) -> float:
    """How much easier these questions were than expected. Each score comes with its tag's strength."""
    level = 0.0
    for _ in range(_MOST_STEPS):
        slope, curvature = -level / _LEVEL_VARIANCE, 1 / _LEVEL_VARIANCE
        for score, strength in scores:
            chance = probability(level + strength + score.ease / score.questions)
            slope += score.right - score.questions * chance
            curvature += score.questions * chance * (1 - chance)
        level += min(max(slope / curvature, -_LARGEST_STEP), _LARGEST_STEP)
        if abs(slope / curvature) < _SETTLED:
            break
    return level
