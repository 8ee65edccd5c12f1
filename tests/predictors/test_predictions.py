"""Accuracy and length: the shipped prior, running offsets and near-duplicates."""

import random
from importlib.resources import files

import pytest

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_lab.evaluation.synthetic import synthetic_prompt
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.traits import tag_from_name, traits_of
from tests.builders import make_tag
from tests.rig import HARD

A, B = make_tag("a"), make_tag("b")
SIZES = [make_tag(str(billions), billions=billions) for billions in (0.5, 1, 3, 8, 14, 32, 70)]
STORY = "Maria bought 14 ripe melons at the harbour market and gave 3 to her uncle. How many melons did she keep?"


def predict(predictor, prompt=HARD, tags=(A, B), **fields):
    request = ChatRequest("auto", (Message("user", prompt),), **fields)
    return predictor.predict(request, extract_features(request), tags)


def seen(tag=A, prompt=None, tokens=0, chance=random.Random(0), **fields):  # noqa: B008
    """By default of a maths prompt that is like no other."""
    prompt = prompt or f"{synthetic_prompt(chance, 14)} 3x + 10 = 5"
    return Observation(features_of(prompt), tag, Timings(answer_tokens=tokens), **fields)


def smallest_within_theta(prompt):
    accuracy = predict(Predictor(), prompt, SIZES).accuracy
    assert list(accuracy) == sorted(set(accuracy))
    return next(tag.billions for tag, own in zip(SIZES, accuracy, strict=True) if own >= 0.9 * max(accuracy))


@pytest.mark.parametrize(
    "prompt",
    [
        "hi",
        "Bonjour, comment ça va ?",
        "### Task:\nGenerate a concise title summarizing the chat history.",
    ],
)
def test_easy_prompts_go_to_small_tags(prompt):
    assert smallest_within_theta(prompt) <= 1


@pytest.mark.parametrize(
    "prompt",
    [
        HARD,
        r"Find all integers $n$ with $\frac{n^2+1}{n+3}$ a prime.",
        "Rewrite this to be more polite: send me the file now",
        "Fix the grammar: me and him goes home",
        "Implement a red-black tree in Rust",
        "max safe dose of ibuprofen",
        "解释量子纠缠的原理",
        "Ein Zug fährt 120 km in 2 Stunden und danach 80 km in einer Stunde. Wie hoch ist das Tempo im Mittel?",
    ],
)
def test_real_work_goes_to_large_tags(prompt):
    assert smallest_within_theta(prompt) >= 8


def test_low_quantizations_hurt_and_hurt_small_models_most():
    names = ("IQ2_XS", "Q2_K", "Q3_K_S", "Q3_K_M", "Q4_0", "Q4_K_M", "Q6_K", "Q8_0", "BF16")
    small, large = (
        predict(Predictor(), STORY, [make_tag(billions=b, quantization=q) for q in names]).accuracy for b in (1, 8)
    )
    assert (list(small), list(large)) == (sorted(small), sorted(large))
    assert small[1] / small[-1] < 0.7 < large[1] / large[-1] < 0.97
    assert large[5] / large[-1] > 0.98


def test_thinking_is_longer_and_better_and_a_limit_is_a_limit():
    tags = [A, make_tag(can=["thinking"])]
    thinking = predict(Predictor(), tags=tags)
    assert thinking.answer_tokens[1] > 3 * thinking.answer_tokens[0]
    assert thinking.accuracy[1] > thinking.accuracy[0]
    assert len(set(predict(Predictor(), tags=tags, think=False).answer_tokens)) == 1
    assert predict(Predictor(), tags=tags, max_tokens=7).answer_tokens == (7, 7)


@pytest.mark.parametrize(
    ("prompt", "least", "most"),
    [
        ("hi", 5, 60),
        ("Write a 1,000-word story", 1_000, 1_800),
        ("Explain tides in one sentence", 15, 60),
        ("Explain tides", 150, 600),
    ],
)
def test_a_length_that_is_asked_for_counts(prompt, least, most):
    assert least < predict(Predictor(), prompt).answer_tokens[0] < most


@pytest.mark.parametrize(
    ("name", "billions", "bits"),
    [
        ("llama3.2:3b-instruct-q8_0", 3, 8.5),
        ("smollm2:135m-instruct-fp16", 0.135, 16),
        ("hf.co/team/Model-1.5B-GGUF:IQ2_XS", 1.5, 2.6),
        ("gemma2-9b", 9, 4.9),
        ("mixtral:8x7b", 28, 4.9),
        ("llama3.2", 3.21, 4.9),
        ("mystery", 7, 4.9),
    ],
)
def test_what_a_name_alone_says(name, billions, bits):
    assert traits_of(tag_from_name(name)) == pytest.approx((billions, bits))


def test_the_prior_is_small_and_credits_its_data():
    text = files("lmedge_predictors").joinpath("quality_prior.json").read_text("utf-8")
    assert len(text) < 8_000
    assert "ZeroEval" in text
    assert "alpaca" not in text.lower()


def test_one_freak_length_does_not_move_every_prediction():
    predictor = Predictor()
    predictor.observe([seen(tokens=10**9)])
    assert predict(predictor).answer_tokens[0] < 4 * predict(Predictor()).answer_tokens[0]


def test_length_is_learned_but_not_from_answers_cut_short():
    predictor = Predictor()
    for _ in range(30):
        predictor.observe([seen(tokens=40), seen(tokens=2, cut_short=True), seen(B, tokens=900)])
    assert predict(predictor, "Solve it: 3x + 10 = 5").answer_tokens == pytest.approx((40, 900), rel=0.2)


def test_test_questions_hardly_move_the_level_of_real_ones():
    lengths = []
    for profiling in (True, False):
        predictor, tags = Predictor(), [make_tag(str(i)) for i in range(6)]
        predictor.observe([seen(tag, tokens=20, profiling=profiling) for _ in range(10) for tag in tags])
        lengths.append(predict(predictor).answer_tokens[0])
    assert lengths[0] == pytest.approx(predict(Predictor()).answer_tokens[0])
    assert lengths[1] < 50


def test_each_models_token_ratio_is_learned():
    predictor, prompt = Predictor(), "word " * 1_000
    predictor.observe([Observation(features_of(prompt), A, Timings(prompt_tokens=1_520))] * 25)
    assert predict(predictor, prompt).prompt_tokens == pytest.approx((1_520, 1_020), rel=0.03)


def with_and_without_reuse(history, prompt):
    predictors = Predictor(), Predictor(reuse=False)
    for predictor in predictors:
        predictor.observe(history)
    return [predict(predictor, prompt) for predictor in predictors]


def test_a_near_duplicate_sharpens_its_own_tag_most_and_the_others_too():
    history = [*(seen(tokens=100, correct=True) for _ in range(40)), seen(A, STORY, 2_000, correct=False)]
    reused, plain = with_and_without_reuse(history, f"Hi! {STORY.replace('14', '25')}")
    longer = [a / b for a, b in zip(reused.answer_tokens, plain.answer_tokens, strict=True)]
    assert longer[0] > longer[1] > 1.5
    assert all(a < b - 0.1 for a, b in zip(reused.accuracy, plain.accuracy, strict=True))


def test_two_questions_in_one_template_are_not_duplicates():
    chance = random.Random(1)
    template = synthetic_prompt(chance, 150)
    history = [seen(A, f"{template} {synthetic_prompt(chance, 12)}", 100 + 900 * (i % 2)) for i in range(60)]
    reused, plain = with_and_without_reuse(history, f"{template} {synthetic_prompt(chance, 12)}")
    assert reused == plain


def test_the_same_words_after_another_answer_are_no_duplicate():
    def go_on(answer):
        request = ChatRequest(
            "auto", (Message("user", "Hello"), Message("assistant", answer), Message("user", "Go on"))
        )
        return request, extract_features(request)

    predictor = Predictor()
    predictor.observe([Observation(go_on("Once upon a time")[1], A, Timings(answer_tokens=5_000))])
    same, other = (predictor.predict(*go_on(answer), [A]).answer_tokens[0] for answer in ("Once upon a time", "Hi"))
    assert same > 1.3 * other


def test_a_tag_that_sometimes_rambles_is_expected_to_take_longer_than_its_typical_answer():
    predictor, lengths = Predictor(reuse=False), {A: [200] * 10, B: [100] * 9 + [1_500]}
    for _ in range(40):
        for tag, tokens in lengths.items():
            predictor.observe([seen(tag, tokens=count) for count in tokens])
    found = predict(predictor, f"{STORY} 3x + 10 = 5")
    means = [typical * factor for typical, factor in zip(found.answer_tokens, found.mean_factor, strict=True)]
    assert found.answer_tokens[1] < 150
    assert means == [pytest.approx(200, rel=0.15), pytest.approx(240, rel=0.2)]
    assert predict(predictor, max_tokens=50).mean_factor == (1, 1)
