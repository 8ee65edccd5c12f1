"""Recognising a tag, and rating it with no labels."""

from importlib.resources import files

import pytest
from msgspec.structs import replace

from lmedge_config.schema import SettingsError
from lmedge_lab.catalogue.facts import known_generations
from lmedge_lab.catalogue.results import makers_credits
from lmedge_lab.catalogue.writing import as_text
from lmedge_predictors.catalogue.entries import ABILITIES, ABILITY_OF, shipped_catalogue
from lmedge_predictors.catalogue.likes import check_likes
from lmedge_predictors.catalogue.rating import Rater
from lmedge_predictors.traits import tag_from_name

RATER = Rater(shipped_catalogue())


def described(name, billions, architecture="llama", can=(), context=131_072, **more):
    fields = {"architecture": architecture, "context_limit": context, "capabilities": frozenset({"completion", *can})}
    return replace(tag_from_name(name), parameters=billions * 1e9, **fields, **more)


def ability(tag, kind="knowledge", thinks=False, rater=RATER):
    tag = tag_from_name(tag) if isinstance(tag, str) else tag
    return rater.rate(tag, thinks).abilities.mean[ABILITY_OF[kind]]


@pytest.mark.parametrize(
    ("tag", "name"),
    [
        (described("llama3.2", 3.21), "llama3.2:3b"),
        (described("llama3.1:8b-instruct-q8_0", 8.03), "llama3.1:8b"),
        (described("hf.co/someone/Meta-Llama-3.1-8B-Instruct-GGUF:Q4_K_M", 8.03), "llama3.1:8b"),
        (described("hf.co/qwen3-fan/gemma-3-12b-it-GGUF:latest", 11.8, "gemma3"), "gemma3:12b"),
        (described("my-helper", 7.62, "qwen2", origins=("qwen2.5-coder:7b",)), "qwen2.5-coder:7b"),
        (described("work", 8.03, origins=("Meta Llama 3.1 8B Instruct",)), "llama3.1:8b"),
        (described("renamed", 9.24, "gemma2", context=8_192), "gemma2:9b"),
        (described("renamed", 14.77, "qwen3", ["thinking"], 40_960), "qwen3:14b"),
        (described("mistral-small:22b", 22.2), "mistral-small-2409:22b"),
        (described("mistral-small:24b", 23.6), "mistral-small3:24b"),
        (described("qwen25-32k", 7.62, "qwen2"), "qwen2.5:7b"),
        (described("llama31", 8.03), "llama3.1:8b"),
        (described("qwen-7", 7.62, "qwen2", origins=("qwen2.5:7b",)), "qwen2.5:7b"),
        (described("llama7", 6.74, origins=("llama2:7b",)), "llama2:7b"),
        (described("mixtral:8x7b", 46.7), "mixtral:8x7b"),
        (described("gemma3n:e4b", 6.9, "gemma3n"), "gemma3n:e4b"),
        # Anyone can copy a model to any name, and clients that insist on a name make them do so.
        (described("llama3.1:70b", 2.61, "gemma2", context=8_192), "gemma2:2b"),
    ],
)
def test_a_model_is_found_under_any_name(tag, name):
    assert (RATER.recognise(tag).name, RATER.rate(tag, False).basis) == (name, "published")


@pytest.mark.parametrize(
    ("tag", "coder"),
    [
        (described("granite-code:8b", 8.05), True),
        (described("codegemma:7b", 8.54, "gemma", context=8_192), True),
        (described("qwen-7", 7.62, "qwen2", context=32_768), False),
    ],
)
def test_a_likeness_of_shape_alone_is_only_a_guess(tag, coder):
    found = RATER.recognise(tag)
    assert (found.relation != "newer", found.coder, RATER.rate(tag, False).basis) == (True, coder, "assumed")


def test_every_listed_model_is_found_by_its_own_name_and_size():
    for generation in shipped_catalogue().generations:
        for model in generation.models:
            name = f"{generation.name}:{model.size}"
            assert Rater(RATER.catalogue, {"x": name}).recognise(tag_from_name("x")).name == name


@pytest.mark.parametrize(
    ("better", "worse", "kind"),
    [
        ("gemma3:4b", "llama2:13b", "knowledge"),
        ("qwen3:4b", "llama3:70b", "science"),
        ("qwen2.5:7b", "mixtral:8x7b", "maths"),
        ("qwen2.5-coder:7b", "llama3.1:8b", "code"),
        ("qwen2.5:7b", "qwen2.5-coder:7b", "knowledge"),
        ("qwen3:8b", "gemma3:27b", "tools"),
        ("smollm2:1.7b", "smollm2:360m", "summary"),
    ],
)
def test_ratings_follow_published_results_and_not_size(better, worse, kind):
    assert ability(better, kind) > ability(worse, kind) + 0.1


def test_within_a_generation_a_much_larger_model_is_never_worse():
    for generation in shipped_catalogue().generations:
        dense = sorted((model for model in generation.models if not model.active_billions), key=lambda m: m.billions)
        for small in dense:
            for large in (model for model in dense if model.billions > 2 * small.billions):
                assert min(map(float.__sub__, large.thinking_off.mean, small.thinking_off.mean)) > 0, generation.name


def test_thinking_is_rated_apart_and_helps_most_with_problems():
    tag = described("qwen3:8b", 8.19, "qwen3", ["thinking"])
    maths, summary = (ability(tag, kind, True) - ability(tag, kind, False) for kind in ("maths", "summary"))
    assert maths > max(summary, 0) + 0.5


@pytest.mark.parametrize(
    ("newer", "last"), [("gemma7:12b", "gemma4:12b"), ("qwen5:27b", "qwen3.6:27b"), ("llama6:8b", "llama3.1:8b")]
)
def test_a_newer_version_is_not_rated_below_the_last_known_one(newer, last):
    assert all(ability(newer, kind) >= ability(last, kind) for kind in ABILITIES)
    assert RATER.rate(tag_from_name(newer), False).basis == "assumed"


def test_a_stranger_is_rated_by_size_and_likely_age_and_with_more_doubt():
    def stranger(billions, context):
        return described("stranger", billions, "unheard-of", context=context)

    assert ability(stranger(4, 4_096)) < ability(stranger(13, 4_096)) < ability(stranger(7, 262_144))
    guessed, known = (RATER.rate(tag, False) for tag in (stranger(8, 131_072), tag_from_name("llama3.1:8b")))
    assert guessed.basis == "assumed"
    assert min(guessed.abilities.uncertainty) > max(known.abilities.uncertainty) > 0


def test_like_overrules_what_was_recognised_and_a_tags_own_name_beats_a_pattern():
    rater = Rater(RATER.catalogue, {"llama*": "gemma3:1b", "Llama3.1:8B": "gemma3:27b", "mine": "qwen2.5"})
    assert ability("llama3.1:8b", rater=rater) == ability("gemma3:27b")
    assert ability("llama3.2:3b", rater=rater) == ability("gemma3:1b")
    assert ability(described("mine", 14.77), rater=rater) == ability("qwen2.5:14b")
    assert rater.rate(tag_from_name("llama3.1:8b"), False).basis == "assumed"


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("lama3.1:8b", "Did you mean 'llama3.1:8b'"),
        ("gemma3:9b", "It has .*gemma3:12b"),
        ("mistral-tiny", "lacks"),
        ("qwen3:8", "It has qwen3:8b"),
    ],
)
def test_a_like_that_names_no_model_is_an_error(name, hint):
    with pytest.raises(SettingsError, match=f"routing.like: 'mine'.*{name}.*{hint}"):
        check_likes({"mine": name})


def test_the_shipped_file_is_up_to_date_with_its_sources_and_credits_them():
    catalogue = shipped_catalogue()
    assert files("lmedge_predictors.catalogue").joinpath("catalogue.json").read_text("utf-8") == as_text(catalogue)
    assert [replace(each, models=()) for each in catalogue.generations] == [
        replace(each, models=()) for each in known_generations()
    ]
    assert set(makers_credits()) < set(catalogue.credits)
    assert all(any(licence in line for licence in ("Apache-2.0", "MIT", "CC BY 4.0")) for line in catalogue.credits)
