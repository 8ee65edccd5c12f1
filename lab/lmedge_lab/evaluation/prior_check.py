"""How the prior does on what it was not fitted on."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lmedge_lab.evaluation import scoring
from lmedge_lab.evaluation.outcomes import FIVE_TAGS, read_answers
from lmedge_lab.evaluation.prior_fitting import fit_prior, fitting_answers
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.quality_prior import shipped_prior
from lmedge_predictors.training.measures import Measures
from lmedge_predictors.training.split import folds_of

# The series of which several sizes answered the same prompts.
_SERIES = ("gemma2", "qwen2", "qwen2.5", "llama3", "llama3.1", "yi1.5")


def check_prior(folder: Path) -> Iterator[tuple[str, Measures]]:
    fitted = shipped_prior().fitted
    everything = fitting_answers(folder)
    forms = {form: read_answers(folder, "zeroeval", bare=form == "bare") for form in ("wrapped", "bare")}
    wrapped = forms["wrapped"]
    half = dict(zip((a.prompt_id for a in wrapped), folds_of([a.observation() for a in wrapped]) < 2, strict=True))

    # Neither the family nor the prompt has been seen: each part of the prompts is scored by a fit without it.
    scored: dict[str, list[scoring.Scored]] = {form: [] for form in forms}
    for family in sorted({answer.family for answer in wrapped}):
        for part in (False, True):
            seen = [a for a in everything if a.family != family and half.get(a.prompt_id) != part]
            predictor = Predictor(fit_prior(seen, fitted.quantization))
            for form, answers in forms.items():
                scored[form] += scoring.predict(
                    predictor, [a for a in answers if a.family == family and half[a.prompt_id] == part]
                )
    # The models saw the wrapped prompts, so their lengths say nothing of an answer to the bare question.
    for form, found in scored.items():
        for series in _SERIES:
            own = [each for each in found if each.answer.model.rpartition("-")[0] == series]
            yield f"family left out: {series}, {form}", scoring.quality(own, form == "wrapped") | scoring.routing(own)
        five = [each for each in found if each.answer.model in FIVE_TAGS]
        yield (
            f"family left out: the five tags, {form}",
            scoring.quality(five, form == "wrapped") | scoring.routing(five),
        )
        yield f"family left out: all 19 models, {form}", scoring.quality(found, form == "wrapped")

    for form, answers in forms.items():
        found = scoring.predict(Predictor(), [answer for answer in answers if answer.model in FIVE_TAGS])
        yield (
            f"nothing left out: the five tags, {form}",
            scoring.quality(found, form == "wrapped") | scoring.routing(found),
        )

    for task in ("gsm8k", "math_l5", "cruxeval", "mmlu_pro"):
        predictor = Predictor(fit_prior([a for a in everything if a.task != task], fitted.quantization))
        versions = {"wrapped": everything} if task == "mmlu_pro" else forms
        for form, answers in versions.items():
            found = scoring.predict(predictor, [answer for answer in answers if answer.task == task])
            yield f"task left out: {task}, {form}", scoring.quality(found, form == "wrapped") | scoring.routing(found)

    # Open chat is licensed for evaluation only, and has lengths but no labels.
    found = scoring.predict(Predictor(), read_answers(folder, "alpaca_eval"))
    ratio = float(np.median([each.tokens / each.answer.tokens for each in found]))
    yield "open chat, never fitted", scoring.length_fit(found) | {"median predicted/true length": ratio}
