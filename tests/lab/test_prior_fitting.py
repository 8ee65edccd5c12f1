"""The fit is given outcomes drawn from a known prior, and must find that prior again."""

import random

import pytest

from lmedge_lab.evaluation import scoring
from lmedge_lab.evaluation.outcomes import Answer, tag_of
from lmedge_lab.evaluation.prior_fitting import fit_prior, fit_quantization
from lmedge_predictors.catalogue.entries import ABILITY_OF
from lmedge_predictors.outcomes import probability
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.quality_prior import Quantization
from lmedge_predictors.traits import Traits

LOSS = Quantization(0.5, 0.3, 0.5)


def test_the_worth_of_ability_and_the_difficulty_are_recovered():
    chance, answers, rater = random.Random(0), [], Predictor().rater
    prompts = {"What is 12 * 17?": 1.0, r"What is $\frac{12}{17} + 3$?": -1.0}
    for model in ("llama3.2-1b", "llama2-13b", "qwen2.5-7b", "gemma3-27b"):
        ability = rater.rate(tag := tag_of(model, ""), False).abilities.mean[ABILITY_OF["maths"]]
        for prompt, ease in prompts.items():
            right = probability(ease + 0.7 * ability)
            answers += [
                Answer("", prompt, f"{model} {ease}", model, tag, chance.random() < right, 99) for _ in range(1_000)
            ]
    prior = fit_prior(answers, LOSS)
    assert prior.skill("maths").slope == pytest.approx(0.7, abs=0.06)
    assert [prior.ease(answer.features) for answer in (answers[0], answers[-1])] == pytest.approx([1, -1], abs=0.15)


def test_the_cost_of_quantization_is_recovered():
    ladders = [
        [
            (traits, 1_000, probability(level - LOSS.loss(traits)))
            for traits in (Traits(billions, bits) for bits in (2.5, 3.2, 4, 16))
        ]
        for billions, level in ((1, -0.5), (8, 1))
    ]
    assert fit_quantization(ladders) == LOSS


def test_routing_is_scored_against_the_best_single_tag():
    def scored(prompt, model, correct, accuracy):
        return scoring.Scored(Answer(prompt, prompt, "", model, tag_of(model, ""), correct, 1), accuracy, 1)

    found = scoring.routing(
        [
            scored("x", "a-2b", False, 0.85),
            scored("x", "a-8b", True, 0.9),
            scored("y", "a-2b", False, 0.1),
            scored("y", "a-8b", True, 0.9),
        ]
    )
    assert found == {"accuracy kept": 0.5, "size used": 5 / 8}
