"""Scores a predictor on answers that it has not seen, through the same call that a request makes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmedge_lab.evaluation.outcomes import Answer, request_of
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.training import measures
from lmedge_predictors.training.choice import smallest_within_theta


class Scored(NamedTuple):
    answer: Answer
    accuracy: float
    tokens: float


def predict(predictor: Predictor, answers: Sequence[Answer]) -> list[Scored]:
    by_prompt = defaultdict(list)
    for answer in answers:
        by_prompt[answer.prompt].append(answer)
    scored: list[Scored] = []
    for prompt, own in by_prompt.items():
        predictions = predictor.predict(request_of(prompt), own[0].features, [answer.tag for answer in own])
        scored += map(Scored, own, predictions.accuracy, predictions.answer_tokens)
    return scored


def quality(scored: Sequence[Scored], lengths: bool = True) -> measures.Measures:
    right, chance = np.array([(each.answer.credit, each.accuracy) for each in scored], dtype=float).T
    found = measures.classification(right, chance)
    return {name: found[name] for name in ("F1", "calibration error", "Brier")} | (
        length_fit(scored) if lengths else {}
    )


def length_fit(scored: Sequence[Scored]) -> measures.Measures:
    observed, predicted = np.log([(each.answer.tokens, each.tokens) for each in scored]).T
    return {"log-length R²": measures.r_squared(observed, predicted)}


def routing(scored: Sequence[Scored]) -> measures.Measures:
    """Each prompt takes the smallest tag within θ, as on one idle node. Both figures are shares of those of the
    best single tag, chosen with hindsight. Only prompts that every tag answered count."""
    by_prompt = defaultdict(list)
    for each in scored:
        by_prompt[each.answer.prompt_id].append(each)
    models = {each.answer.model for each in scored}
    full = [
        sorted(own, key=lambda each: each.answer.tag.parameters)
        for own in by_prompt.values()
        if len(own) == len(models)
    ]
    chosen = [own[smallest_within_theta([each.accuracy for each in own], range(len(own)))] for own in full]
    best = max(zip(*full, strict=True), key=lambda column: sum(each.answer.credit for each in column))
    return {
        "accuracy kept": sum(each.answer.credit for each in chosen) / sum(each.answer.credit for each in best),
        "size used": float(np.mean([each.answer.tag.parameters for each in chosen])) / best[0].answer.tag.parameters,
    }
