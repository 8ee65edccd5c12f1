"""Fits the `fitted` part of the shipped prior. Only permissively licensed sets are read."""

import csv
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import Answer, read_answers, tag_of
from lmedge_predictors.quality_prior import (
    CHECKABLE_KINDS,
    Fitted,
    QualityPrior,
    Quantization,
    Skill,
    difficulty_terms,
    doublings,
    shipped_prior,
)
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.training.measures import chances, losses
from lmedge_predictors.traits import Traits, traits_of

# Per study and model: each quantization's traits, questions and share right.
Ladders = list[list[tuple[Traits, float, float]]]

_BENDS = (0.2, 0.3, 0.4, 0.5, 0.6)
# Every task weighs as this many answers, whatever its size, and the penalties below are on that scale.
_TASK_WEIGHT = 3_000
_PENALTIES = {"common": 0.1, "kind": 10.0, "kind size": 300.0, "term": 30.0, "kind term": 10.0, "series": 10.0}
# One study has 14,000 questions for a single model, and would otherwise decide alone.
_MOST_QUESTIONS = 1_000
_LENGTH_TERMS = ("words", "numbers", "any_notation", "notation")


def fitting_answers(folder: Path) -> list[Answer]:
    """Wrapped and bare alike, so that the prior does not learn to lean on a wrapper."""
    answers = read_answers(folder, "zeroeval") + read_answers(folder, "zeroeval", bare=True)
    return answers + read_answers(folder, "mmlu_pro") + read_answers(folder, "quant_llama3.1_8b")


def read_ladders(folder: Path) -> Ladders:
    ladders = defaultdict(list)
    with (folder / "quant_accuracy.csv").open(encoding="utf-8") as lines:
        for row in csv.DictReader(lines):
            rung = traits_of(tag_of(row["model"], row["quant"])), float(row["n"]), float(row["accuracy"])
            ladders[row["source"], row["model"], row["task"]].append(rung)
    labels = defaultdict(list)
    for answer in read_answers(folder, "quant_humaneval15") + read_answers(folder, "quant_llama3.1_8b"):
        labels[answer.model, answer.task, traits_of(answer.tag)].append(bool(answer.correct))
    for (model, task, traits), correct in labels.items():
        ladders["", model, task].append((traits, len(correct), sum(correct) / len(correct)))
    return list(ladders.values())


def fit_prior(answers: Sequence[Answer], quantization: Quantization, bends: Sequence[float] = _BENDS) -> QualityPrior:
    answers = [answer for answer in answers if answer.features.kind in CHECKABLE_KINDS and not answer.features.light]
    sizes = Counter(answer.task for answer in answers)
    weights = np.array([min(_TASK_WEIGHT / sizes[answer.task], 1) for answer in answers])
    _, bend, found = min(_fit_accuracy(answers, weights, quantization, bend) for bend in bends)
    names = [name for group, name in found if group == "term"]
    skill = {
        kind: Skill(
            round(found["common", "ease"] + found["kind", kind], 3),
            round(found["common", "size"] + found["kind size", kind], 3),
            {name: round(found["term", name] + found["kind term", f"{kind} {name}"], 3) for name in names},
        )
        for kind in CHECKABLE_KINDS
    }
    fitted = Fitted(bend, dict(skill.items()), quantization, *_fit_length(answers))
    return replace(shipped_prior(), fitted=fitted)


def fit_quantization(ladders: Ladders) -> Quantization:
    """A search over a grid. Each ladder has a level of its own, so only the steps between its rungs count."""
    rungs = [rung for ladder in ladders for rung in ladder]
    ladder_of = np.repeat(np.arange(len(ladders)), [len(ladder) for ladder in ladders])
    questions = np.minimum([count for _, count, _ in rungs], _MOST_QUESTIONS)
    right = np.array([share for *_, share in rungs])

    def misfit(candidate: Quantization) -> float:
        log_odds = -np.array([candidate.loss(traits) for traits, *_ in rungs])
        for _ in range(6):
            chance = chances(log_odds)
            slope, curvature = (np.bincount(ladder_of, questions * v) for v in (right - chance, chance * (1 - chance)))
            log_odds += np.clip(slope / (curvature + 0.01), -1.5, 1.5)[ladder_of]
        return float(questions @ losses(right, log_odds, binary=True))

    grid = itertools.product(range(20, 105, 5), range(10, 65, 5), range(0, 130, 10))
    return min((Quantization(a / 100, b / 100, c / 100) for a, b, c in grid), key=misfit)


def _fit_accuracy(
    answers: Sequence[Answer], weights: Vector, quantization: Quantization, bend: float
) -> tuple[float, float, dict[tuple[str, str], float]]:
    """Logistic regression. Each series of models (qwen2, qwen2.5) gets an offset, which is then thrown away:
    that way the effect of size is measured within a series, and not between a good one and a poor one."""
    traits = [traits_of(answer.tag) for answer in answers]
    size = np.array([doublings(each.billions, bend) for each in traits])
    kinds = np.array([answer.features.kind for answer in answers])
    series = np.array([answer.model.rpartition("-")[0] for answer in answers])
    terms = [difficulty_terms(answer.features) for answer in answers]
    columns = {("common", "ease"): np.ones(len(answers)), ("common", "size"): size}
    columns |= {("term", name): np.array([each[name] for each in terms]) for name in terms[0]}
    for kind in CHECKABLE_KINDS:
        own = kinds == kind
        columns |= {("kind", kind): own, ("kind size", kind): size * own}
        columns |= {("kind term", f"{kind} {name}"): columns["term", name] * own for name in terms[0]}
    columns |= {("series", name): series == name for name in sorted(set(series.tolist()))}

    design = np.column_stack(list(columns.values())).astype(float)
    penalty = np.array([_PENALTIES[group] for group, _ in columns])
    right, lost = (
        np.array([answer.correct for answer in answers], float),
        np.array(list(map(quantization.loss, traits))),
    )
    found = np.zeros(len(columns))
    for _ in range(7):
        chance = chances(design @ found - lost)
        curvature = design.T * (weights * chance * (1 - chance)) @ design + np.diag(penalty)
        found += np.linalg.solve(curvature, design.T @ (weights * (right - chance)) - penalty * found)
    misfit = float(weights @ losses(right, design @ found - lost, binary=True) + penalty @ found**2 / 2)
    # The level that is kept is that of ZeroEval's series. Those that only MMLU-Pro has are older than what people run.
    recent = np.array([not answer.task.startswith("mmlu") for answer in answers])
    is_series = np.array([group == "series" for group, _ in columns])
    found[0] += np.average(design[:, is_series] @ found[is_series], weights=weights * recent)
    return misfit, bend, dict(zip(columns, found.tolist(), strict=True))


def _fit_length(answers: Sequence[Answer]) -> tuple[dict[str, float], dict[str, float]]:
    """From answers to the prompts as the models really saw them. One-letter answers were forced, and are left out."""
    by_kind = defaultdict(list)
    for answer in answers:
        if (answer.features.structured or answer.features.choices) and answer.task != "mmlu":
            by_kind[answer.features.kind].append(answer)
    tokens = {
        kind: round(math.exp(np.mean([math.log(answer.tokens) for answer in by_kind[kind]])))
        for kind in CHECKABLE_KINDS
        if by_kind[kind]
    }
    # Most of MMLU-Pro's runs had a low output limit, so its lengths cannot show what makes an answer long.
    if not (maths := [answer for answer in by_kind["maths"] if not answer.features.choices]):
        return dict(tokens.items()), {}
    design = np.array([[1, *map(difficulty_terms(a.features).get, _LENGTH_TERMS)] for a in maths], dtype=float)
    intercept, *slopes = np.linalg.lstsq(design, np.log([answer.tokens for answer in maths]))[0].tolist()
    tokens["maths"] = round(math.exp(intercept))
    return dict(tokens.items()), {name: round(slope, 3) for name, slope in zip(_LENGTH_TERMS, slopes, strict=True)}
