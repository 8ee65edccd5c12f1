"""The margin that trees start from: the prior's prediction for a prompt, and an offset for each tag and kind."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmedge_config.kinds import KINDS
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.evidence.posterior import shared_level
from lmedge_predictors.evidence.ratings import Evidence
from lmedge_predictors.evidence.tallies import Score
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.offsets import KIND_VARIANCE, TAG_KIND_VARIANCE, TAG_VARIANCE
from lmedge_predictors.outcomes import ACCURACY, LENGTH, Outcome
from lmedge_predictors.quality_prior import QualityPrior
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.trained.outcome_model import KnownTag, Linear
from lmedge_predictors.training.measures import chances
from lmedge_predictors.training.split import chosen
from lmedge_predictors.traits import traits_of

_LEAST_TAG_ROWS = 20
_MOST_TAGS = 64
_OFFSET_VARIANCE, _NEWTON_STEPS = 0.1, 8


class TagLayer(NamedTuple):
    """Arrays have an entry for every row. A row that is not used has position -1 and an observed NaN."""

    linear: Linear
    positions: np.ndarray
    observed: Vector
    margins: Vector


def observed_value(outcome: Outcome, row: Observation) -> float:
    """NaN where the row did not observe the outcome. The length of an answer that was cut is not known."""
    observed = None if outcome is LENGTH and row.cut_short else outcome.observed(row)
    return math.nan if observed is None else observed


def fit_tags(outcome: Outcome, rows: Sequence[Observation], prior: QualityPrior, rater: Rater) -> TagLayer:
    values = np.array([observed_value(outcome, row) for row in rows])
    groups = _by_tag(rows, ~np.isnan(values) & (_is_shared(rows) if outcome is ACCURACY else True))
    positions, margins = np.full(len(rows), -1), np.zeros(len(rows))
    for group in groups:
        margins[group] = [outcome.prior(prior, rows[i].features, [rows[i].thinks])[0] for i in group]
    if outcome is ACCURACY:
        offsets = _accuracy_offsets(rows, groups, values, margins, Evidence(prior, rater))
    else:
        offsets = [_length_offsets([rows[i] for i in group], values[group], margins[group]) for group in groups]
    tags = []
    for position, (group, own) in enumerate(zip(groups, offsets, strict=True)):
        positions[group] = position
        margins[group] += [own[rows[i].features.kind] for i in group]
        latest, digests = rows[group[-1]], frozenset(rows[i].tag.digest for i in group) - {""}
        tags.append(KnownTag(latest.tag.key, latest.thinks, digests, traits_of(latest.tag), own))
    counts = Counter(row.features.kind for row in chosen(rows, positions >= 0))
    linear = Linear(prior, tuple(tags), frozenset(kind for kind, count in counts.items() if count >= _LEAST_TAG_ROWS))
    return TagLayer(linear, positions, np.where(positions >= 0, values, np.nan), margins)


def _is_shared(rows: Sequence[Observation]) -> np.ndarray:
    """Trees that saw one tag alone on some prompts would blame the tag for those prompts' difficulty."""
    labelled = defaultdict(set)
    for row in rows:
        if row.correct is not None:
            labelled[row.features.prompt_hash].add(row.tag.key)
    return np.array([len(labelled[row.features.prompt_hash]) > 1 for row in rows], dtype=bool)


def _by_tag(rows: Sequence[Observation], used: np.ndarray) -> list[list[int]]:
    """The rows of each tag that has enough, the most observed first."""
    members = defaultdict(list)
    for i in np.flatnonzero(used).tolist():
        members[rows[i].tag.key, rows[i].thinks].append(i)
    groups = (group for group in members.values() if len(group) >= _LEAST_TAG_ROWS)
    return sorted(groups, key=len, reverse=True)[:_MOST_TAGS]


def _accuracy_offsets(
    rows: Sequence[Observation], groups: list[list[int]], right: Vector, ease: Vector, evidence: Evidence
) -> list[dict[str, float]]:
    """Each tag's rating from all the labels, and the level that fits these prompts."""
    for row in rows:
        evidence.observe(row)
    lineup = tuple((rows[group[-1]].tag, rows[group[-1]].thinks) for group in groups)
    offsets: list[dict[str, float]] = [{"": 0.0} for _ in groups]
    for kind in KINDS:
        strengths = evidence.ratings(kind, lineup).strength
        members = [[i for i in group if rows[i].features.kind == kind] for group in groups]
        scores = [Score(len(own), right[own].sum(), ease[own].sum()) for own in members]
        level = float(shared_level([pair for pair in zip(scores, strengths, strict=True) if pair[0].questions]))
        for by_kind, own, strength in zip(offsets, members, strengths, strict=True):
            by_kind[kind] = _fitted_offset(right[own], ease[own], level + strength)
    return offsets


def _fitted_offset(right: Vector, ease: Vector, rating: float) -> float:
    """Drawn toward the tag's rating. Even a gap within chance counts, since the held-out prompts judge the result."""
    change = 0.0
    for _ in range(_NEWTON_STEPS):
        chance = chances(ease + rating + change)
        slope = (right - chance).sum() - change / _OFFSET_VARIANCE
        change += float(np.clip(slope / ((chance * (1 - chance)).sum() + 1 / _OFFSET_VARIANCE), -1, 1))
    return rating + change


def _length_offsets(rows: Sequence[Observation], observed: Vector, prior: Vector) -> dict[str, float]:
    overall = _offset(observed, prior, KIND_VARIANCE + TAG_VARIANCE)
    offsets, kinds = {"": overall}, np.array([row.features.kind for row in rows])
    for kind in set(kinds.tolist()):
        own = kinds == kind
        offsets[kind] = overall + _offset(observed[own], prior[own] + overall, KIND_VARIANCE + TAG_KIND_VARIANCE)
    return offsets


def _offset(observed: Vector, base: Vector, variance: float) -> float:
    """The likeliest offset, if offsets are expected to have this variance."""
    slope, curvature = LENGTH.evidence(float(observed.mean()), float(base.mean()))
    return slope / (curvature + 1 / (variance * len(observed)))
