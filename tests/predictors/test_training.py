import itertools
import json
import random

import lightgbm
import numpy as np
import pytest
import xgboost
from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import features_of, request_of
from lmedge_lab.evaluation.synthetic import HARD_WORD, synthetic_prompt, synthetic_traces
from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import TARGETS
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.trained.forest import Forest
from lmedge_predictors.trained.run_model import RunModel, RunModels
from lmedge_predictors.trained.store import ModelError, ModelStore
from lmedge_predictors.training import measures, trainer
from lmedge_predictors.training.boosting import Shape, Table, boost
from lmedge_predictors.training.split import held_out
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.learning.observations import observation_of

NAMES = ("small:1b", "large:8b")
TAGS = [tag_from_name(name) for name in NAMES]


def rows_of(count, prompts, seed=0):
    traces = synthetic_traces({"box": NAMES}, count, prompts, seed)
    return [observation_of(trace, {}, seq) for seq, trace in enumerate(traces, 1 + seed * 10_000)]


def train(rows, in_use=None):
    trained = list(trainer.train(rows, in_use or {}))
    return {result.target: result for result, _ in trained}, {r.target: model for r, model in trained if model}


@pytest.fixture(scope="module")
def rows():
    return rows_of(1_500, 500)


@pytest.fixture(scope="module")
def trained(rows):
    return train(rows)


def predictions(models, tags=TAGS):
    """For an easy and a hard prompt that no model has seen."""
    predictor, prompt = Predictor(), f"{synthetic_prompt(random.Random(99), 40)} What is 12 + 300?"
    for target, model in models.items():
        predictor.install(target, predictor.prepare(target, model, []))
    return [predictor.predict(request_of(text), features_of(text), tags) for text in (prompt, f"{HARD_WORD} {prompt}")]


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
@pytest.mark.parametrize("constant", [False, True])
def test_the_forest_agrees_with_the_library_that_saved_it(library, constant):
    chance = np.random.default_rng(0)
    inputs = np.column_stack(
        [chance.normal(size=2_500), chance.integers(-2, 3, 2_500), chance.random(2_500) * 1e9]
    ).astype("f")
    observed = np.zeros(2_500) if constant else 1.0 * (inputs[:, 0] * inputs[:, 1] + inputs[:, 2] / 1e9 > 0.5)
    saved = boost(library, Shape(4, 30, 0.2), Table(inputs, observed, np.zeros(2_500), binary=not constant)).saved
    if library == "xgboost":
        expected = xgboost.Booster(model_file=bytearray(saved)).inplace_predict(inputs, predict_type="margin")
    else:
        expected = lightgbm.Booster(model_str=saved.decode()).predict(inputs, raw_score=True)
    assert Forest(library, saved).predict(inputs) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("count", [0, 1, 40])
def test_run_models_walked_at_once_give_what_each_gives_alone(count):
    chance = np.random.default_rng(0)
    inputs = chance.normal(size=(600, 4)).astype("f")
    tags = tuple(replace(TAGS[i % 2], digest="xyz"[i % 3]) for i in range(count))
    small, large = (tag.key for tag in TAGS)

    def model(library, depth, trees, *met):
        observed = np.sin(inputs @ chance.normal(size=4))
        saved = boost(library, Shape(depth, trees, 0.2), Table(inputs, observed, np.zeros(600), binary=False)).saved
        return RunModel(Forest(library, saved), frozenset(met))

    models = {
        "time": model("xgboost", 2, 30, (small, ""), (large, "")),
        "compute": model("lightgbm", 5, 7, (small, "x")),
        "memory": model("xgboost", 3, 12, (small, "z"), (large, "y")),
    }
    for order in itertools.chain(*(itertools.permutations(models, size) for size in (1, 2, 3))):
        together = RunModels({target: models[target] for target in order}).factors(inputs[:count], tags)
        assert together == {t: pytest.approx(models[t].factors(inputs[:count], tags), rel=1e-12) for t in order}
        assert count < 40 or all(len(set(factors)) > 2 for factors in together.values())


def test_measures_against_values_worked_out_by_hand():
    found = measures.classification(np.array([1.0, 1, 1, 0]), np.array([0.95, 0.95, 0.25, 0.25]))
    assert found == pytest.approx(
        {"precision": 0.75, "recall": 5 / 6, "F1": 11 / 15, "calibration error": 0.15, "Brier": 0.1575}
    )
    found = measures.regression(np.array([1.0, 2, 3]), np.array([1.0, 3, 4]))
    assert (found["R²"], found["RMSE"], found["median error"]) == pytest.approx((0, (2 / 3) ** 0.5, 1 / 3))


def test_no_prompt_is_on_both_sides_of_the_split(rows):
    sides = {(row.features.prompt_hash, bool(side)) for row, side in zip(rows, held_out(rows), strict=True)}
    assert len(sides) == len({prompt for prompt, _ in sides})
    assert 0.15 < held_out(rows).mean() < 0.25


def test_all_five_targets_are_learned_by_both_libraries(trained):
    results, models = trained
    assert set(models) == set(TARGETS)
    for result in results.values():
        score = {who: found.get("F1") or found["log R²"] for who, found in result.measures.items()}
        assert min(score["xgboost"], score["lightgbm"]) > max(score[trainer.NAIVE], score[trainer.LOWER_LAYERS])
    assert next(iter(results["time"].importances)) == "answer tokens"
    assert results["accuracy"].measures[results["accuracy"].library]["calibration error"] < 0.1


def test_the_models_tell_a_hard_prompt_from_an_easy_one_even_for_a_tag_never_seen(trained):
    easy, hard = predictions(trained[1], [*TAGS, tag_from_name("stranger:3b")])
    assert all(a > b + 0.2 for a, b in zip(easy.accuracy, hard.accuracy, strict=True))
    assert all(2 * a < b for a, b in zip(easy.answer_tokens, hard.answer_tokens, strict=True))
    assert [np.sign(b - a) for a, b in zip(easy.time_factor, hard.time_factor, strict=True)] == [1, 1, 0]
    assert hard.time_factor[2] == hard.memory_factor[2] == 1


def test_a_kind_of_prompt_that_training_never_saw_still_follows_the_prior(trained):
    predictor = Predictor()
    predictor.install("accuracy", predictor.prepare("accuracy", trained[1]["accuracy"], []))
    small, large = predictor.predict(request_of("hi"), features_of("hi"), TAGS).accuracy
    assert 0.9 * large < small < large


def test_each_tag_can_have_its_own_good_subject():
    chance, rows = random.Random(0), []
    for i in range(300):
        features = features_of(f"{('lilies', 'tulips')[i % 2]} {synthetic_prompt(chance, 15)}")
        rows += [Observation(features, tag, correct=i % 2 == n) for n, tag in enumerate(TAGS)]
    predictor = Predictor()
    predictor.install("accuracy", predictor.prepare("accuracy", train(rows)[1]["accuracy"], []))
    for subject, expected in (("lilies", (1, 0)), ("tulips", (0, 1))):
        prompt = f"{subject} {synthetic_prompt(chance, 15)}"
        assert predictor.predict(request_of(prompt), features_of(prompt), TAGS).accuracy == pytest.approx(
            expected, abs=0.1
        )


def test_no_prompts_label_leaks_into_the_held_out_figures(rows):
    chance = random.Random(0)
    labels = {row.features.prompt_hash: chance.random() < 0.5 for row in rows}
    results, _ = train([replace(row, correct=labels[row.features.prompt_hash]) for row in rows])
    assert results["accuracy"].measures[results["accuracy"].library]["F1"] < 0.62


def test_trees_that_predict_better_but_choose_the_same_tag_are_not_used():
    chance, rows = random.Random(0), []
    for i in range(400):
        features = features_of(f"{('lilies', 'tulips')[i % 2]} {synthetic_prompt(chance, 15)}")
        shares = (0.02, 0.3) if i % 2 else (0.4, 0.9)
        rows += [Observation(features, t, correct=chance.random() < s) for t, s in zip(TAGS, shares, strict=True)]
    results, models = train(rows)
    brier = {who: found["Brier"] for who, found in results["accuracy"].measures.items()}
    assert brier[results["accuracy"].library] < 0.8 * brier[trainer.LOWER_LAYERS]
    assert (results["accuracy"].decision, "accuracy" in models) == ("kept lower layers", False)


@pytest.mark.parametrize(("count", "prompts"), [(0, 1), (60, 60), (500, 10)])
def test_too_few_observations(count, prompts):
    results, models = train(rows_of(count, prompts))
    assert ({result.decision for result in results.values()}, models) == ({"too few"}, {})


def test_a_model_in_use_stays_until_it_is_beaten(rows, trained):
    results, models = train(rows, trained[1])
    assert {result.decision for result in results.values()} == {"kept trees"}
    assert models == trained[1]
    # Now each tag is right on the half of the prompts where the other is wrong.
    turned = [
        replace(row, correct=(row.timings.answer_tokens > 190) == (row.tag == TAGS[0]))
        for row in rows_of(1_500, 500, seed=1)
    ]
    results, models = train(turned, trained[1])
    assert results["accuracy"].decision == "adopted"
    easy, hard = predictions(models)
    assert easy.accuracy[0] < hard.accuracy[0]


def test_trees_that_have_become_worse_than_no_trees_are_retired(rows, trained):
    chance = random.Random(0)
    by_tag_alone = [replace(row, correct=chance.random() < (0.3 if row.tag == TAGS[0] else 0.7)) for row in rows]
    results, models = train(by_tag_alone, trained[1])
    assert (results["accuracy"].decision, "accuracy" in models) == ("retired trees", False)


def test_what_a_model_knows_of_a_tag_ends_with_its_digest():
    rows = rows_of(3_000, 1_500)

    def as_digest(digest, correct):
        return [replace(row, tag=replace(row.tag, digest=digest), correct=correct(row)) for row in rows]

    stale = as_digest("old", lambda row: True)
    _, models = train(stale + as_digest("bad", lambda row: row.correct and row.tag.name != "large:8b"))
    bad, new = predictions(models, [replace(TAGS[1], digest=digest) for digest in ("bad", "new")])[0].accuracy
    assert bad < 0.1
    assert new > 3 * bad


def test_without_lightgbm_it_goes_on_with_xgboost(rows, monkeypatch):
    monkeypatch.setattr(trainer, "missing_libraries", lambda: {"lightgbm": "no libgomp"})
    assert {result.library for result in train(rows)[0].values()} == {"xgboost"}


def test_stored_models_predict_the_same_and_replace_their_old_files(trained, tmp_path):
    store = ModelStore(tmp_path)
    for _ in range(2):
        for model in trained[1].values():
            store.save(model)
    assert predictions({target: store.load(target) for target in TARGETS}) == predictions(trained[1])
    assert len(list(store.folder.iterdir())) == 5 * 3 + 2 * 2


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("accuracy.json", lambda raw: raw[:99], "damaged"),
        (
            "accuracy.json",
            lambda raw: json.dumps(json.loads(raw) | {"feature_version": 0}).encode(),
            "feature version 0",
        ),
        ("accuracy.json", lambda raw: raw.replace(b'"words"', b'"wordr"'), "not as it was written"),
        ("accuracy-*.npy", lambda raw: raw[:-1] + b"x", "not as it was written"),
        ("accuracy-*.[xl]*", lambda raw: b"", "not as it was written"),
    ],
)
def test_a_damaged_or_outdated_model_is_named(trained, tmp_path, pattern, change, message):
    store = ModelStore(tmp_path)
    store.save(trained[1]["accuracy"])
    for path in store.folder.glob(pattern):
        path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ModelError, match=message):
        store.load("accuracy")
