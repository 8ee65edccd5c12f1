"""The fit is given outcomes drawn from a known prior, and must find that prior again."""

import random

import pytest

from lmedge_lab.evaluation import scoring
from lmedge_lab.evaluation.outcomes import Answer, tag_of
from lmedge_lab.evaluation.prior_fitting import fit_prior, fit_quantization
from lmedge_predictors.outcomes import probability
from lmedge_predictors.quality_prior import Quantization, doublings
from lmedge_predictors.traits import Traits

LOSS = Quantization(0.5, 0.3, 0.5)


def test_size_and_difficulty_are_recovered_although_the_good_series_is_the_small_one():
    chance, answers = random.Random(0), []
    prompts = {"What is 12 * 17?": 1.0, r"What is $\frac{12}{17} + 3$?": -1.0}
    for series, lead, sizes in (("good", 0.7, (2, 8)), ("poor", -0.7, (8, 32))):
        for billions in sizes:
            for prompt, ease in prompts.items():
                right = probability(ease + lead + 0.4 * doublings(billions, 0.4))
                model = f"{series}-{billions}b"
                answers += [
                    Answer("", prompt, f"{model} {ease}", model, series, tag_of(model, ""), chance.random() < right, 99)
                    for _ in range(1_000)
                ]
    prior = fit_prior(answers, LOSS, bends=[0.4])
    assert prior.fitted.skill["maths"].per_doubling == pytest.approx(0.4, abs=0.06)
    at_8b = [prior.log_odds(a.features, [(Traits(8, 16), False)])[0] for a in (answers[0], answers[-1])]
    assert at_8b == pytest.approx([1, -1], abs=0.15)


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
        return scoring.Scored(Answer(prompt, prompt, "", model, "", tag_of(model, ""), correct, 1), accuracy, 1)

    found = scoring.routing(
        [
            scored("x", "a-2b", False, 0.85),
            scored("x", "a-8b", True, 0.9),
            scored("y", "a-2b", False, 0.1),
            scored("y", "a-8b", True, 0.9),
        ]
    )
    assert found == {"accuracy kept": 0.5, "size used": 5 / 8}
