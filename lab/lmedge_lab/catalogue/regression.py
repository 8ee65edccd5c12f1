"""The statistical model behind the catalogue: a Gaussian process over (model, thinking, kind).

    log-odds of a score = the benchmark's level + its slope x ability + the source's quirks + noise
    ability = the trend over all models + its generation's effect + the model's own effect

Each effect has a part for all kinds and a part for each kind, so a model with no result for one kind
is rated from its other results and from its relatives. Slopes and noise are found by expectation-maximisation.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, lapack

from lmedge_config.kinds import Kind
from lmedge_lab.catalogue.results import Result
from lmedge_predictors.catalogue.entries import ABILITIES, Build, Generation, Model

Array = NDArray[np.float64]

# Standard deviations, in log-odds: for all kinds, for a group of related kinds, and for one kind.
_TREND = {
    # Size counts the same for every kind, which puts the kinds on one scale.
    "doublings": (1.0, 0.0, 0.0),
    "halvings_below_16b": (0.3, 0.0, 0.0),
    "halvings_below_4b": (0.3, 0.0, 0.0),
    "halvings_of_active_share": (0.2, 0.03, 0.03),
    "years": (1.0, 0.15, 0.15),
    "thinking": (0.5, 0.4, 0.2),
    "tuned_for_code": (0.3, 0.1, 0.4),
    "tuned_for_reasoning": (0.3, 0.3, 0.2),
}
_GENERATION, _MODEL, _THINKING = (0.25, 0.2, 0.2), (0.12, 0.06, 0.08), (0.1, 0.12, 0.08)
_GENERATION_SLOPE = 0.05
# The share of a generation's effect that the next one inherits.
_INHERITED = 0.7
# A source's prompts and parsers suit some generations and models better than others.
_QUIRK_OF_GENERATION, _QUIRK_OF_MODEL = 0.2, 0.12
_GROUPS: dict[Kind, str] = {
    **dict.fromkeys(("science", "maths", "code"), "problems"),
    **dict.fromkeys(("knowledge", "writing", "summary"), "prose"),
}
# These are plain accuracies, and their mean slope of 1 gives abilities their unit.
_ANCHORS = ("mmlu-pro", "mmlu_pro", "cruxeval", "math_l5", "ifeval_en", "mmlu")
# Overlap with a reference summary, and a classifier's verdict on its facts, both reward a short copy of the text.
# They say little of how good a summary is, so their noise is at least this much ability.
_WEAK_PROXIES, _PROXY_NOISE = ("cnn_dailymail", "summary factual consistency"), 1.5
_ROUNDS = 6
_LEVEL_SPREAD = 10.0
# Slopes and noise start here, and a benchmark's own results outweigh this from a few models on.
_USUAL_NOISE, _PRIOR_RESULTS = 0.25, 4.0
# A score is off by about this much whatever its size, which in log-odds matters most near 0 and 1.
_SCORE_ERROR = 0.012
# The noise has heavy tails (Student's t), because a failure to parse answers can ruin one score.
_DEGREES_OF_FREEDOM = 4.0


class Point(NamedTuple):
    generation: Generation
    model: Model
    thinks: bool
    kind: Kind

    @property
    def terms(self) -> dict[str, float]:
        generation, model = self.generation, self.model
        return Build(model.billions, model.active_share, generation.year, self.thinks, generation.tuned).terms()


class Regression:
    def __init__(self, generations: Sequence[Generation], results: Sequence[Result]) -> None:
        self._number = {generation.name: i for i, generation in enumerate(generations)}
        self._kinship = _kinship(generations)
        models = {(each.name, model.size): (each, model) for each in generations for model in each.models}
        self._points = [Point(*models[r.generation, r.size], r.thinks, r.kind) for r in results]
        self._slopes, self._precision, self._weights = self._fit(results)

    def abilities(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """The mean and the standard deviation at each point, relative to the trend's own error."""
        cross = self._covariance(points, self._points) * self._slopes
        variance = np.diag(self._covariance(points, points)) - ((cross @ self._precision) * cross).sum(axis=1)
        return cross @ self._weights, np.sqrt(variance)

    def trend(self) -> dict[str, list[float]]:
        """Each term's weight for each ability."""
        pulls, kinds = self._slopes * self._weights, [point.kind for point in self._points]
        terms = [point.terms for point in self._points]
        return {
            name: (_across_kinds(spreads, ABILITIES, kinds) @ (pulls * [each[name] for each in terms])).tolist()
            for name, spreads in _TREND.items()
        }

    def _fit(self, results: Sequence[Result]) -> tuple[Array, Array, Array]:
        share = np.clip([(result.score - result.chance) / (1 - result.chance) for result in results], 0.02, 0.98)
        log_odds, least_noise = np.log(share / (1 - share)), (_SCORE_ERROR / (share * (1 - share))) ** 2
        names, benchmark = np.unique([result.benchmark for result in results], return_inverse=True)
        count, tests = np.bincount(benchmark), [name.rpartition(": ")[2] for name in names]
        is_anchor, is_proxy = np.isin(tests, _ANCHORS), np.isin(tests, _WEAK_PROXIES)

        def centred(values: Array) -> Array:
            deviations: Array = values - (np.bincount(benchmark, values) / count)[benchmark]
            return deviations

        ability = self._covariance(self._points, self._points)
        of_generation, of_model = ([(r.source, r.generation, r.size * own) for r in results] for own in (False, True))
        signal = ability + _QUIRK_OF_GENERATION**2 * _same(of_generation, of_generation)
        signal += _QUIRK_OF_MODEL**2 * _same(of_model, of_model)
        levels = _LEVEL_SPREAD**2 * (benchmark[:, None] == benchmark)
        slope, noise, trust = np.ones(len(names)), np.full(len(names), _USUAL_NOISE**2), np.ones(len(results))
        for turn in range(_ROUNDS + 1):
            noise = np.maximum(noise, is_proxy * (_PROXY_NOISE * slope) ** 2)
            slopes, errors = slope[benchmark], (noise[benchmark] + least_noise) / trust
            precision = _inverse(signal * np.outer(slopes, slopes) + levels + np.diag(errors))
            weights = precision @ log_odds
            if turn == _ROUNDS:
                break
            # The expected squared error of each score, and the ability that the scores together imply.
            squares = (errors * weights) ** 2 + errors - errors**2 * np.diag(precision)
            trust = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares / (noise[benchmark] + least_noise))
            excess = np.bincount(benchmark, np.maximum(squares * trust - least_noise, 0))
            noise = (excess + _PRIOR_RESULTS * (_USUAL_NOISE * slope) ** 2) / (count + _PRIOR_RESULTS)
            implied, observed = centred(ability @ (slopes * weights)), centred(log_odds)
            spread, scatter = (np.bincount(benchmark, trust * values**2) for values in (implied, observed))
            # The ratio of spreads, unlike a regression, does not flatten a benchmark that measures something new.
            slope = np.sqrt((scatter + 0.5 * slope**2) / (spread + 0.5))
            slope /= np.average(slope[is_anchor], weights=count[is_anchor]) if is_anchor.any() else 1
        return slopes, precision, weights

    def _covariance(self, left: Sequence[Point], right: Sequence[Point]) -> Array:
        sides = left, right
        kinds = [[point.kind for point in side] for side in sides]
        terms = [[point.terms for point in side] for side in sides]

        def product(name: str) -> Array:
            return np.outer([float(each[name]) for each in terms[0]], [float(each[name]) for each in terms[1]])

        kinship = self._kinship[np.ix_(*([self._number[point.generation.name] for point in side] for side in sides))]
        same_model = _same(*([(point.generation.name, point.model.size) for point in side] for side in sides))
        covariance: Array = kinship * (
            _across_kinds(_GENERATION, *kinds)
            + _GENERATION_SLOPE**2 * product("doublings")
            + _across_kinds(_THINKING, *kinds) * product("thinking")
        ) + same_model * _across_kinds(_MODEL, *kinds)
        for name, spreads in _TREND.items():
            covariance += _across_kinds(spreads, *kinds) * product(name)
        return covariance


def unexplained_spread() -> float:
    """How far a model of an unknown family may be from the trend, as a standard deviation."""
    return float(np.linalg.norm([*_GENERATION, *_MODEL]))


def _inverse(covariance: Array) -> Array:
    """By its Cholesky factor, which takes a third of the time of a general inverse."""
    lower, _ = lapack.dpotri(cholesky(covariance, lower=True), lower=True)
    inverse: Array = lower + np.tril(lower, -1).T
    return inverse


def _across_kinds(spreads: tuple[float, float, float], left: Sequence[Kind], right: Sequence[Kind]) -> Array:
    groups = [_GROUPS.get(kind, kind) for kind in ABILITIES]
    table = spreads[0] ** 2 + spreads[1] ** 2 * _same(groups, groups) + spreads[2] ** 2 * np.eye(len(ABILITIES))
    rows, columns = ([ABILITIES.index(kind) for kind in side] for side in (left, right))
    covariance: Array = table.take(rows, axis=0).take(columns, axis=1)
    return covariance


def _same(left: Sequence[Hashable], right: Sequence[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    rows, columns = (np.array([numbers.setdefault(key, len(numbers)) for key in side]) for side in (left, right))
    same: Array = (rows[:, None] == columns).astype(float)
    return same


def _kinship(generations: Sequence[Generation]) -> Array:
    """The correlation of two generations' effects, which fades with each step along `base` between them."""
    number = {generation.name: i for i, generation in enumerate(generations)}
    inherits, own = np.zeros((len(number), len(number))), np.ones(len(number))
    for i, generation in enumerate(generations):
        if generation.base in number:
            inherits[i, number[generation.base]], own[i] = _INHERITED, np.sqrt(1 - _INHERITED**2)
    loadings = np.linalg.inv(np.eye(len(number)) - inherits) * own
    kinship: Array = loadings @ loadings.T
    return kinship
