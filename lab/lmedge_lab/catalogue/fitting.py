"""Makes a catalogue from the facts of each generation and the published results."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from lmedge_lab.catalogue.regression import Point, Regression, unexplained_spread
from lmedge_lab.catalogue.results import MAKERS, Result, makers_credits
from lmedge_predictors.catalogue.entries import (
    ABILITIES,
    Abilities,
    Catalogue,
    Dating,
    Generation,
    Model,
    Trend,
    context_doublings,
)

_ABOUT = (
    "Abilities of open models, by family, generation, size and kind of prompt. The manual explains them.",
    "Each row has one number for each of `abilities`, in log-odds. 0 is a typical 8B model of mid-2024.",
    "`uncertainty` is one standard deviation. A model with no `results` is rated from its relatives and the trend.",
    "Written by: python -m lmedge_lab.evaluation fit-catalogue FOLDER",
)
_CREDITS = (
    "Swallow LLM Leaderboard: Swallow LLM Team, github.com/swallow-llm/leaderboard, CC BY 4.0",
    "EuroEval: Dan Saattrup Smart, github.com/EuroEval/leaderboards, MIT",
    "LLM Stats: Jonathan Chavez and contributors, github.com/JonathanChavezTamales/llm-leaderboard, CC BY 4.0",
    "Berkeley Function Calling Leaderboard: github.com/ShishirPatil/gorilla, Apache-2.0",
    "Hallucination Leaderboard: Vectara, github.com/vectara/hallucination-leaderboard, Apache-2.0",
    "WildBench: Allen Institute for AI, github.com/allenai/WildBench, Apache-2.0",
    "ZeroEval: Bill Yuchen Lin and contributors, github.com/WildEval/ZeroEval, Apache-2.0",
    "MMLU-Pro: Yubo Wang, Xueguang Ma, Ge Zhang and others, github.com/TIGER-AI-Lab/MMLU-Pro, Apache-2.0",
    "M-IFEval: Antoine Dussolle and others, github.com/lightblue-tech/M-IFEval, Apache-2.0",
    "Structured Output Benchmark: JigsawStack, github.com/JigsawStack/sob, MIT",
    "TextClass Benchmark: Bastián González-Bustamante, github.com/bgonzalezbustamante/TextClass-Benchmark, CC BY 4.0",
    "Metacognitive Profile Atlas: Jon-Paul Cacioli, github.com/synthiumjp/metacognitive-profile-atlas, CC BY 4.0",
)
# However well a model's scores are known, a user's prompts are not the benchmarks'.
_LEAST_UNCERTAINTY = 0.2
_SAME_SIZE = 1.16


def fit_catalogue(generations: Sequence[Generation], results: Sequence[Result]) -> Catalogue:
    regression = Regression(generations, results)
    counts = Counter((result.generation, result.size) for result in results)
    independent = {(result.generation, result.size) for result in results if result.source != MAKERS}
    fitted: dict[str, Generation] = {}
    for generation in sorted(generations, key=lambda each: each.year):
        models = []
        for model in _with_abilities(generation, regression):
            if (generation.name, model.size) not in independent:
                model = _not_below_its_base(model, generation, fitted.get(generation.base))
            models.append(replace(model, results=counts[generation.name, model.size]))
        fitted[generation.name] = replace(generation, models=tuple(models))

    dating, years_off = fit_dating(generations)
    weights = {name: tuple(round(weight, 3) for weight in row) for name, row in regression.trend().items()}
    uncertainty = (math.hypot(unexplained_spread(), _LEAST_UNCERTAINTY, years_off * gain) for gain in weights["years"])
    trend = Trend(weights, tuple(round(value, 2) for value in uncertainty))
    sources = (*_CREDITS, *makers_credits())
    return Catalogue(1, _ABOUT, sources, ABILITIES, trend, dating, tuple(fitted[each.name] for each in generations))


def _with_abilities(generation: Generation, regression: Regression) -> list[Model]:
    modes = (False,) if generation.thinking == "never" else (False, True)
    points = [
        Point(generation, model, thinks, kind) for model in generation.models for thinks in modes for kind in ABILITIES
    ]
    mean, spread = regression.abilities(points)
    table = np.stack([mean, np.hypot(spread, _LEAST_UNCERTAINTY)]).round(2) + 0.0
    by_model = table.reshape(2, len(generation.models), len(modes), -1).transpose(1, 2, 0, 3).tolist()
    rated = [[Abilities(*map(tuple, rows)) for rows in by_mode] for by_mode in by_model]
    return [
        replace(model, thinking_off=off, thinking_on=on[0] if on else None)
        for model, (off, *on) in zip(generation.models, rated, strict=True)
    ]


def _not_below_its_base(model: Model, generation: Generation, base: Generation | None) -> Model:
    """Without independent results, a maker's next version is taken to be no worse than its last of that size."""
    if base is None or base.family != generation.family or generation.tuned != base.tuned:
        return model
    ratios = {each: max(each.billions / model.billions, model.billions / each.billions) for each in base.models}
    before = min(ratios, key=lambda each: ratios[each] * max(each.active_share / model.active_share, 1))
    if ratios[before] > _SAME_SIZE or before.active_share > _SAME_SIZE * model.active_share:
        return model

    def raised(own: Abilities | None, floor: Abilities | None) -> Abilities | None:
        return replace(own, mean=tuple(map(max, own.mean, floor.mean))) if own and floor else own

    return replace(
        model,
        thinking_off=raised(model.thinking_off, before.thinking_off),
        thinking_on=raised(model.thinking_on, before.thinking_on),
    )


def fit_dating(generations: Sequence[Generation]) -> tuple[Dating, float]:
    """Also returns how many years the guess is usually off by."""
    design = np.array([[1, context_doublings(each.context * 1_024), each.thinking != "never"] for each in generations])
    years = np.array([each.year for each in generations])
    weights = np.linalg.lstsq(design, years)[0]
    return Dating(*weights.round(2).tolist()), float(np.std(years - design @ weights))
