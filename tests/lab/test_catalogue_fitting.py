"""The fit is given scores drawn from known abilities, and must find their order again."""

import math
import random

import pytest

from lmedge_lab.catalogue.fitting import fit_catalogue
from lmedge_lab.catalogue.results import Result
from lmedge_predictors.catalogue.entries import ABILITY_OF, Generation, Model
from lmedge_predictors.outcomes import probability

SIZES = tuple(Model(f"{billions}b", billions) for billions in (2, 8, 32))
GENERATIONS = [
    Generation(f"{family}{n}", family, (f"{family}{n}",), (family,), f"{2022 + n}-06", 8 * n, SIZES)
    for family in ("ant", "bee", "cat")
    for n in (1, 2, 3)
]


@pytest.fixture(scope="module")
def fitted():
    """The bees are good at tools, and the last cat has no results. Each team scored only some generations."""
    chance, results = random.Random(0), []
    for generation in GENERATIONS[:-1]:
        for model in generation.models:
            for benchmark, kind, level in (("mmlu", "knowledge", 0), ("hard", "knowledge", -1.5), ("x", "tools", 0)):
                if benchmark == "mmlu" and generation.name.endswith("3"):
                    continue
                ability = 0.3 * math.log2(model.billions / 8) + 0.6 * (generation.year - 2024.5)
                ability += 0.8 * (kind == "tools" and generation.family == "bee")
                score = probability(level + ability + chance.gauss(0, 0.05))
                results.append(Result("team", benchmark, kind, generation.name, model.size, False, score, 0.0))
    catalogue = fit_catalogue(GENERATIONS, results)
    return catalogue, {each.name: each.models[1] for each in catalogue.generations}


def test_size_and_age_are_told_apart_although_new_models_took_only_the_hard_test(fitted):
    catalogue, at_8b = fitted
    knowledge = ABILITY_OF["knowledge"]
    assert catalogue.trend.weights["years"][knowledge] == pytest.approx(0.6, abs=0.15)
    gain = at_8b["ant3"].thinking_off.mean[knowledge] - at_8b["ant1"].thinking_off.mean[knowledge]
    assert gain == pytest.approx(1.2, abs=0.25)


def test_tool_use_is_an_ability_of_its_own(fitted):
    bee, ant = (fitted[1][name].thinking_off.mean for name in ("bee2", "ant2"))
    tools, knowledge = (bee[ABILITY_OF[kind]] - ant[ABILITY_OF[kind]] for kind in ("tools", "knowledge"))
    assert tools > knowledge + 0.3


def test_a_generation_with_no_results_follows_the_trend_with_more_doubt(fitted):
    unscored, earlier = fitted[1]["cat3"], fitted[1]["cat2"]
    assert (unscored.results, earlier.results) == (0, 3)
    assert unscored.thinking_off.mean[0] > earlier.thinking_off.mean[0] + 0.3
    assert unscored.thinking_off.uncertainty[0] > earlier.thinking_off.uncertainty[0]
