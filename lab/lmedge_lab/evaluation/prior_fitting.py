"""Fits the `fitted` part of the shipped prior. Only permissively licensed sets are read."""

import csv
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from lmedge_config.kinds import Kind
from lmedge_lab.evaluation.outcomes import Answer, read_answers, tag_of
from lmedge_predictors.catalogue.entries import ABILITIES, ABILITY_OF, shipped_catalogue
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.quality_prior import Fitted, QualityPrior, Quantization, Skill, difficulty_terms, shipped_prior
from lmedge_predictors.training.measures import chances, losses
from lmedge_predictors.traits import Traits, traits_of

# Per study and model: each quantization's traits, questions and share right.
Ladders = list[list[tuple[Traits, float, float]]]

# The kinds whose data has prompts of many difficulties.
_PROBLEM_KINDS: tuple[Kind, ...] = ("knowledge", "science", "maths", "code", "reasoning")
# These tasks' prompts come without their instruction or not at all, or ask for writing on any subject.
_KIND_OF_TASK: dict[str, Kind] = {
    **dict.fromkeys(("ifeval_en", "ifeval_fr", "ifeval_es"), "writing"),
    **dict.fromkeys(("policy_topic", "extract_passages", "extract_documents"), "extraction"),
}
# No set has summaries or tool calls prompt by prompt. Each takes the curve of the kind that is most like it.
_BORROWED: dict[Kind, Kind] = {"summary": "writing", "tools": "writing"}
# Every task weighs as this many answers, whatever its size, and the penalties below are on that scale.
_TASK_WEIGHT = 3_000
_PENALTIES = {"common": 0.1, "kind": 10.0, "kind slope": 300.0, "term": 30.0, "kind term": 10.0}
# One study has 14,000 questions for a single model, and would otherwise decide alone.
_MOST_QUESTIONS = 1_000
_LENGTH_TERMS = ("words", "numbers", "any_notation", "notation")


def fitting_answers(folder: Path) -> list[Answer]:
    """Wrapped and bare alike, so that the prior does not learn to lean on a wrapper.

    The sets in the folder `abilities`, beside this one, are read too."""
    answers = read_answers(folder, "zeroeval") + read_answers(folder, "zeroeval", bare=True)
    answers += read_answers(folder, "mmlu_pro") + read_answers(folder, "quant_llama3.1_8b")
    abilities = folder.with_name("abilities")
    answers += [answer for answer in read_answers(abilities, "confidence_mmlu") if answer.prompt]
    for dataset in ("ifeval", "textclass", "extraction"):
        answers += [answer for answer in read_answers(abilities, dataset) if answer.task in _KIND_OF_TASK]
    return answers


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


def fit_prior(answers: Sequence[Answer], quantization: Quantization, rater: Rater | None = None) -> QualityPrior:
    answers = [answer for answer in answers if _kind_of(answer) in _PROBLEM_KINDS or answer.task in _KIND_OF_TASK]
    found = _fit_accuracy(answers, quantization, rater or Rater(shipped_catalogue()))
    names = [name for group, name in found if group == "term"]

    def skill(kind: Kind) -> Skill:
        terms = names if kind in _PROBLEM_KINDS else []
        return Skill(
            round(found["common", "level"] + found["kind", kind], 3),
            round(found["common", "slope"] + found["kind slope", kind], 3),
            {name: round(found["term", name] + found["kind term", f"{kind} {name}"], 3) for name in terms},
        )

    skills: dict[str, Skill] = {kind: skill(_BORROWED.get(kind, kind)) for kind in ABILITIES}
    return replace(shipped_prior(), fitted=Fitted(skills, quantization, *_fit_length(answers)))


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


def _kind_of(answer: Answer) -> Kind:
    return _KIND_OF_TASK.get(answer.task) or answer.features.kind


def _fit_accuracy(answers: Sequence[Answer], quantization: Quantization, rater: Rater) -> dict[tuple[str, str], float]:
    """Logistic regression on each model's ability. Each kind's weights are drawn toward those common to all."""
    abilities = {tag: rater.rate(tag, False).abilities.mean for tag in {answer.tag for answer in answers}}
    ability = np.array([abilities[answer.tag][ABILITY_OF[_kind_of(answer)]] for answer in answers])
    kinds = np.array([_kind_of(answer) for answer in answers])
    is_problem = np.isin(kinds, _PROBLEM_KINDS)
    terms = [difficulty_terms(answer.features) for answer in answers]
    columns = {("common", "level"): np.ones(len(answers)), ("common", "slope"): ability}
    columns |= {("term", name): np.array([each[name] for each in terms]) * is_problem for name in terms[0]}
    for kind in ABILITIES:
        columns |= {("kind", kind): kinds == kind, ("kind slope", kind): ability * (kinds == kind)}
    for kind in _PROBLEM_KINDS:
        columns |= {("kind term", f"{kind} {name}"): columns["term", name] * (kinds == kind) for name in terms[0]}

    design = np.column_stack(list(columns.values())).astype(float)
    penalty = np.array([_PENALTIES[group] for group, _ in columns])
    sizes = Counter(answer.task for answer in answers)
    weights = np.array([min(_TASK_WEIGHT / sizes[answer.task], 1) for answer in answers])
    right = np.array([answer.credit for answer in answers])
    lost = np.array([quantization.loss(traits_of(answer.tag)) for answer in answers])
    found = np.zeros(len(columns))
    for _ in range(7):
        chance = chances(design @ found - lost)
        curvature = design.T * (weights * chance * (1 - chance)) @ design + np.diag(penalty)
        found += np.linalg.solve(curvature, design.T @ (weights * (right - chance)) - penalty * found)
    return dict(zip(columns, found.tolist(), strict=True))


def _fit_length(answers: Sequence[Answer]) -> tuple[dict[str, float], dict[str, float]]:
    """From answers to the prompts as the models really saw them. One-letter answers were forced, and are left out."""
    by_kind = defaultdict(list)
    for answer in answers:
        is_constrained = answer.features.structured or answer.features.choices
        if is_constrained and answer.task != "mmlu" and answer.task not in _KIND_OF_TASK and answer.tokens > 1:
            by_kind[answer.features.kind].append(answer)
    tokens = {
        kind: round(math.exp(np.mean([math.log(answer.tokens) for answer in by_kind[kind]])))
        for kind in _PROBLEM_KINDS
        if by_kind[kind]
    }
    # Most of MMLU-Pro's runs had a low output limit, so its lengths cannot show what makes an answer long.
    if not (maths := [answer for answer in by_kind["maths"] if not answer.features.choices]):
        return dict(tokens.items()), {}
    design = np.array([[1, *map(difficulty_terms(a.features).get, _LENGTH_TERMS)] for a in maths], dtype=float)
    intercept, *slopes = np.linalg.lstsq(design, np.log([answer.tokens for answer in maths]))[0].tolist()
    tokens["maths"] = round(math.exp(intercept))
    return dict(tokens.items()), {name: round(slope, 3) for name, slope in zip(_LENGTH_TERMS, slopes, strict=True)}
