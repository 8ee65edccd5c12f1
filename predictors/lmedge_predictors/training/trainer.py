"""Fits both libraries for each target, and decides whether the better one should be used."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from lmedge_predictors.catalogue.entries import shipped_catalogue
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import ACCURACY, LENGTH, TARGETS, Target
from lmedge_predictors.quality_prior import QualityPrior, shipped_prior
from lmedge_predictors.trained.forest import Forest, Library, Vector
from lmedge_predictors.trained.store import Fit, Trained
from lmedge_predictors.training import measures
from lmedge_predictors.training.boosting import LIBRARIES, Shape, boost, missing_libraries
from lmedge_predictors.training.outcome_problem import OutcomeProblem, SharedGroundwork
from lmedge_predictors.training.problem import Prepared, Problem
from lmedge_predictors.training.run_problem import RunProblem, replay
from lmedge_predictors.training.split import chosen, for_tuning, held_out, prompt_numbers

LEAST_ROWS, LEAST_PROMPTS = 100, 50
NAIVE, LOWER_LAYERS, IN_USE = "naive baseline", "prior and running estimates", "trees in use"
_LARGEST_RATE = 0.6
# The calibration leaves the trees alone unless the tuning rows outweigh about this many that agree with them.
_CALIBRATION_DOUBT = 25.0


class Result(Struct):
    target: Target
    unit: str
    rows: int
    prompts: int
    decision: Literal["too few", "adopted", "kept trees", "kept lower layers", "retired trees"] = "too few"
    library: Library | None = None
    held_out_rows: int = 0
    measures: dict[str, dict[str, float]] = field(default_factory=dict)
    importances: dict[str, float] = field(default_factory=dict)
    reliability: list[tuple[float, float, int]] = field(default_factory=list)


class _Tuned(NamedTuple):
    library: Library
    shape: Shape
    loss: float
    slope: float
    intercept: float


def train(
    rows: Sequence[Observation],
    in_use: Mapping[Target, Trained],
    prior: QualityPrior | None = None,
    rater: Rater | None = None,
) -> Iterator[tuple[Result, Trained | None]]:
    """For each target, the result and the model to use from now on. `rows` are in the registry's order."""
    rows = _of_current_digests(rows)
    last_seq = max((max(row.seq or 0, row.label_seq) for row in rows), default=0)
    groundwork = SharedGroundwork(rows, prior or shipped_prior(), rater or Rater(shipped_catalogue()))
    estimates = list(replay(rows))
    for target in TARGETS:
        outcome = {"accuracy": ACCURACY, "response_size": LENGTH}.get(target)
        problem = OutcomeProblem(outcome, groundwork) if outcome else RunProblem(target, estimates)
        yield _train(problem, in_use.get(target), last_seq)


def _train(problem: Problem, in_use: Trained | None, last_seq: int) -> tuple[Result, Trained | None]:
    prompts = len({row.features.prompt_hash for row in problem.rows})
    result = Result(problem.target, problem.unit, len(problem.rows), prompts)
    observed = problem.held_out_observed
    enough = result.rows >= LEAST_ROWS and prompts >= LEAST_PROMPTS and len(observed) > 1
    prepared = problem.prepare(everything=False) if enough else None
    if prepared is None or len(set(for_tuning(prepared.rows).tolist())) < 2:
        return result, in_use

    predicted = {NAIVE: np.full(len(observed), problem.naive()), LOWER_LAYERS: problem.predict_held_out(None, 0)}
    if in_use:
        predicted[IN_USE] = problem.predict_held_out(in_use.rehearsal, in_use.last_seq)
    tuned = [_tune(library, problem.shape, prepared) for library in LIBRARIES if library not in missing_libraries()]
    rehearsals = {choice.library: _fit(choice, prepared) for choice in tuned}
    predicted |= {library: problem.predict_held_out(fit, last_seq) for library, (fit, _) in rehearsals.items()}
    winner = min(tuned, key=lambda choice: choice.loss)

    rehearsal, result.importances = rehearsals[winner.library]
    result.library, result.held_out_rows = winner.library, len(observed)
    result.measures = {name: problem.measures(values) for name, values in predicted.items()}
    if problem.binary:
        result.reliability = measures.reliability(observed, measures.chances(predicted[winner.library]))

    def loss(predictions: Vector) -> Vector:
        return measures.losses(observed, predictions, problem.binary)

    lower = predicted[LOWER_LAYERS]
    if in_use and (
        loss(predicted[IN_USE]).mean() > loss(lower).mean()
        or problem.where_useful(in_use.rehearsal, predicted[IN_USE], lower) is not in_use.rehearsal
    ):
        in_use = None
    if useful := problem.where_useful(rehearsal, predicted[winner.library], lower):
        new = loss(predicted[winner.library] if useful is rehearsal else problem.predict_held_out(useful, last_seq))
        if in_use:
            wins = bool(new.mean() < loss(predicted[IN_USE]).mean() * (1 - measures.LEAST_GAIN / 5))
        else:
            groups = prompt_numbers(chosen(problem.rows, held_out(problem.rows)))
            wins = measures.is_clearly_lower(new, loss(lower), groups)
        if wins and (whole := problem.prepare(everything=True)):
            full = _fit(winner, whole)[0]
            if problem.binary and useful.linear:
                full = full.limited_to(useful.linear.kinds)
            result.decision = "adopted"
            return result, Trained(problem.target, time.time(), last_seq, full, useful)
    result.decision = "kept trees" if in_use else "retired trees" if IN_USE in predicted else "kept lower layers"
    return result, in_use


def _tune(library: Library, shape: Shape, prepared: Prepared) -> _Tuned:
    apart = for_tuning(prepared.rows)
    tuning = prepared.table.subset(apart)
    boosted = boost(library, shape, prepared.table.subset(~apart), tuning)
    predicted = tuning.margins + Forest(library, boosted.saved).predict(tuning.inputs)
    slope, intercept = _calibration(tuning.observed, predicted) if tuning.binary else (1.0, 0.0)
    loss = float(measures.losses(tuning.observed, predicted, tuning.binary).mean())
    # The fits that follow have more rows, which bear more trees.
    trees = min(round(boosted.trees * 1.5), shape.most_trees)
    tuned = _Tuned(library, shape._replace(most_trees=trees), loss, slope, intercept)
    # Trees are limited for speed. If they ran out while still learning, larger steps may get further.
    if boosted.trees > 0.9 * shape.most_trees and shape.rate * 3 <= _LARGEST_RATE:
        bolder = _tune(library, shape._replace(rate=shape.rate * 3), prepared)
        return bolder if bolder.loss < loss * (1 - 4 * measures.LEAST_GAIN) else tuned
    return tuned


def _fit(tuned: _Tuned, prepared: Prepared) -> tuple[Fit, dict[str, float]]:
    """The fit, and each column's share of its gain."""
    boosted = boost(tuned.library, tuned.shape, prepared.table)
    linear = prepared.linear and replace(prepared.linear, slope=tuned.slope, intercept=tuned.intercept)
    shares = boosted.gains / (boosted.gains.sum() or 1)
    importances = {prepared.columns[i]: float(shares[i]) for i in np.argsort(-shares).tolist() if shares[i] > 0}
    met = frozenset(() if linear else ((row.tag.key, row.tag.digest) for row in prepared.rows))
    return Fit(tuned.library, boosted.saved, linear, prepared.word_weights, met), importances


def _calibration(observed: Vector, log_odds: Vector) -> tuple[float, float]:
    """Platt scaling, drawn toward no change."""
    design, unchanged = np.column_stack([log_odds, np.ones(len(log_odds))]), np.array([1.0, 0.0])
    line = unchanged
    for _ in range(10):
        chance = measures.chances(design @ line)
        slope = design.T @ (observed - chance) - _CALIBRATION_DOUBT * (line - unchanged)
        curvature = design.T * (chance * (1 - chance)) @ design + _CALIBRATION_DOUBT * np.eye(2)
        line = line + np.clip(np.linalg.solve(curvature, slope), -0.5, 0.5)
    return max(float(line[0]), 0.1), float(line[1])


def _of_current_digests(rows: Sequence[Observation]) -> list[Observation]:
    """Leaves out what was seen of a tag before it was pulled again."""
    latest = {(row.tag.key, row.node): row.tag.digest for row in rows if row.tag.digest}
    current = {(key, digest) for (key, _), digest in latest.items()}
    return [row for row in rows if not row.tag.digest or (row.tag.key, row.tag.digest) in current]
