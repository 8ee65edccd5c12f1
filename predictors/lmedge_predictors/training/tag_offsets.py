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
_LINE_VARIANCE, _NEWTON_STEPS = 0.1, 8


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
        offsets = _accuracy_offsets(rows, groups, margins, Evidence(prior, rater))
    else:
        offsets = [_length_offsets([rows[i] for i in group], values[group], margins[group]) for group in groups]
    tags = []
    for position, (group, own) in enumerate(zip(groups, offsets, strict=True)):
        positions[group] = position
        kinds, slopes = np.array([rows[i].features.kind for i in group]), {}
        for kind in set(kinds.tolist()):
            members = np.array(group)[kinds == kind]
            if outcome is ACCURACY:
                own[kind], slopes[kind] = _fit_line(values[members], margins[members], own[kind])
            margins[members] = own[kind] + (1 + slopes.get(kind, 0.0)) * margins[members]
        latest, digests = rows[group[-1]], frozenset(rows[i].tag.digest for i in group) - {""}
        tags.append(KnownTag(latest.tag.key, latest.thinks, digests, traits_of(latest.tag), own, slopes))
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
    rows: Sequence[Observation], groups: list[list[int]], ease: Vector, evidence: Evidence
) -> list[dict[str, float]]:
    """Each tag's rating from all the labels, and the level that fits these prompts."""
    for row in rows:
        evidence.observe(row)
    lineup = tuple((rows[group[-1]].tag, rows[group[-1]].thinks) for group in groups)
    offsets: list[dict[str, float]] = [{"": 0.0} for _ in groups]
    for kind in KINDS:
        strengths, scores = evidence.ratings(kind, lineup).strength, []
        for group, strength in zip(groups, strengths, strict=True):
            if own := [i for i in group if rows[i].features.kind == kind]:
                scores.append((Score(len(own), sum(bool(rows[i].correct) for i in own), ease[own].sum()), strength))
        level = float(shared_level(scores))
        for by_kind, strength in zip(offsets, strengths, strict=True):
            by_kind[kind] = level + strength
    return offsets


def _fit_line(right: Vector, ease: Vector, rating: float) -> tuple[float, float]:
    """The tag's offset, drawn toward its rating, and its slope: one may lead on easy prompts and another on hard ones.

    Even a gap within chance counts here, since the held-out prompts judge the result.
    """
    design, change = np.column_stack([np.ones(len(ease)), ease - ease.mean()]), np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        chance = chances(ease + rating + design @ change)
        curvature = design.T * (chance * (1 - chance)) @ design + np.eye(2) / _LINE_VARIANCE
        change += np.clip(np.linalg.solve(curvature, design.T @ (right - chance) - change / _LINE_VARIANCE), -1, 1)
    shift, slope = change.tolist()
    return rating + shift - slope * float(ease.mean()), slope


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
