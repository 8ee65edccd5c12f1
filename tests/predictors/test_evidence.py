"""Labels move a rating by as much as they really say."""

import random

import pytest
from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import features_of, request_of
from lmedge_predictors.observation import Observation
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.training.trainer import train
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.model_ratings import ORDINARY_PROMPTS

NAMED = [tag_from_name(name) for name in ("llama3.2:1b", "llama3.2:3b", "llama3.1:8b")]
TAGS = ONE, THREE, EIGHT = [replace(tag, digest=f"digest of {tag.key}") for tag in NAMED]
SOURCES = {"import": {}, "profile": {"profiling": True}, "live": {}}


def labels(right_by_tag, questions=72, source="profile", first=0, **fields):
    """On the same maths questions for every tag."""
    return [
        Observation(
            features_of(f"Solve for x: {i + 2}x + {3 * i} = {7 * i + 5}."),
            replace(tag, digest="") if source == "import" else tag,
            correct=i * 29 % questions < right,
            **SOURCES[source] | fields,
        )
        for i in range(first, first + questions)
        for tag, right in right_by_tag.items()
    ]


def after(rows, kind="maths", tags=TAGS, trained=False):
    predictor, prompt = Predictor(reuse=False), ORDINARY_PROMPTS[kind]
    if trained:
        rows = [replace(row, seq=seq) for seq, row in enumerate(rows, 1)]
        models = {result.target: model for result, model in train(rows, {})}
        predictor.install("accuracy", predictor.prepare("accuracy", models["accuracy"], []))
    predictor.observe(rows)
    return predictor.predict(request_of(prompt), features_of(prompt), tags)


def order(predictions):
    return sorted(range(len(predictions.tags)), key=predictions.accuracy.__getitem__)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("right", "questions"), [(5, 24), (0, 500)])
def test_hard_questions_for_one_tag_alone_do_not_put_it_below_untested_ones(source, right, questions):
    assert order(after(labels({EIGHT: right}, questions, source))) == [0, 1, 2]


@pytest.mark.parametrize("source", SOURCES)
def test_easy_questions_for_one_tag_alone_do_not_put_it_above_untested_ones(source):
    assert order(after(labels({ONE: 72}, source=source))) == [0, 1, 2]


def test_tags_that_were_asked_different_sets_are_not_compared():
    easy = labels({ONE: 70}, source="import", label_run="easy.csv")
    hard = labels({EIGHT: 5}, source="import", first=100, label_run="hard.csv")
    assert after(easy + hard).accuracy == after([]).accuracy


def test_feedback_on_different_prompts_counts_once_there_is_much_of_it():
    def feedback(count):
        return labels({THREE: 0.9 * count}, count, "live") + labels({EIGHT: 0.2 * count}, count, "live", first=count)

    assert (order(after(feedback(10)))[-1], order(after(feedback(200)))[-1]) == (2, 1)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("kind", ["maths", "knowledge"])
@pytest.mark.parametrize("right", [(2, 0, 0), (72, 71, 70), (38, 36, 33)])
def test_a_gap_within_chance_changes_nothing(right, kind, trained):
    rows = labels(dict(zip(TAGS, right, strict=True)), source="import")
    assert after(rows, kind, trained=trained).accuracy == after([], kind).accuracy


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_clear_evidence_wins_for_its_own_kind_alone(source, trained):
    rows = labels({THREE: 62, EIGHT: 25}, source=source)
    maths = after(rows, trained=trained)
    assert maths.accuracy[2] < 0.75 * maths.accuracy[1]
    assert maths.basis == ("published", "measured", "measured")
    assert maths.uncertainty[1] < 0.5 * after([]).uncertainty[1]
    for kind in ("knowledge", "science", "code", "reasoning", "writing", "summary", "extraction"):
        other = after(rows, kind)
        assert (order(other), other.basis) == ([0, 1, 2], ("published",) * 3), kind


@pytest.mark.parametrize(("right", "questions"), [((52, 49, 50), 200), ((8, 0, 0), 72), ((60, 50, 40), 1_000)])
@pytest.mark.parametrize("trained", [False, True])
def test_questions_that_are_too_hard_for_all_do_not_help_the_smallest(right, questions, trained):
    small, _, large = after(labels(dict(zip(TAGS, right, strict=True)), questions), trained=trained).accuracy
    assert small < 0.8 * large


def test_very_many_questions_can_show_that_a_small_tag_is_as_good():
    small, large = after(labels({THREE: 700, EIGHT: 705}, 1_000), tags=[THREE, EIGHT]).accuracy
    assert small > 0.95 * large


def test_a_lead_at_guessing_among_choices_counts_for_little():
    rows = labels({ONE: 120, EIGHT: 96}, 400)
    guessed = [replace(row, features=replace(row.features, choices=4)) for row in rows]
    assert (order(after(rows))[-1], order(after(guessed))[-1]) == (0, 2)


def test_a_tag_that_routs_a_smaller_one_does_not_pass_a_better_one_that_it_never_met():
    assert order(after(labels({THREE: 68, ONE: 2}))) == [0, 1, 2]


def test_labels_for_one_tag_alone_do_not_pass_a_guess_off_as_a_measurement():
    stranger = tag_from_name("stranger:9b")
    assert after(labels({stranger: 0}, 24, "import"), tags=[stranger]).basis == ("assumed",)
    assert after(labels({stranger: 9, EIGHT: 9}, 24, "import"), tags=[stranger, EIGHT]).basis == ("measured",) * 2


def test_praise_for_the_best_tag_does_not_make_an_untried_one_good_enough():
    _, untried, praised = after(labels({EIGHT: 200}, 200, "live")).accuracy
    assert untried < 0.9 * praised


def test_a_question_counts_once_however_often_it_is_asked():
    assert order(after(labels({THREE: 2, EIGHT: 0}, 2) * 50)) == [0, 1, 2]


def test_the_order_of_labels_does_not_matter():
    rows = labels({ONE: 30, THREE: 62, EIGHT: 25}) + labels({ONE: 10, THREE: 50})
    mixed = random.Random(0).sample(rows, len(rows))
    assert after(mixed).accuracy == pytest.approx(after(rows).accuracy, abs=1e-4)


@pytest.mark.parametrize(("source", "best"), [("profile", 1), ("import", 0)])
def test_labels_end_with_a_digest_unless_they_only_name_the_tag(source, best):
    pulled_again = [replace(tag, digest=f"new {tag.key}") for tag in (THREE, EIGHT)]
    assert order(after(labels({THREE: 62, EIGHT: 25}, source=source), tags=pulled_again))[-1] == best


def test_only_feedback_on_real_requests_says_how_hard_this_sites_prompts_are():
    live, quiz = (after(labels({EIGHT: 5}, source=source)).accuracy for source in ("live", "profile"))
    assert quiz == after([]).accuracy
    assert all(a < 0.5 * b for a, b in zip(live, quiz, strict=True))


def test_labels_after_training_still_count():
    subjects = [features_of(f"{('lilies', 'tulips')[i % 2]} {i:x}ish grow {i:o}ly") for i in range(600)]
    rows = [
        Observation(features, tag, correct=i % 2 == n, seq=2 * i + n + 1)
        for i, features in enumerate(subjects[:300])
        for n, tag in enumerate((THREE, EIGHT))
    ]
    [model] = [model for result, model in train(rows, {}) if result.target == "accuracy"]
    predictor = Predictor(reuse=False)
    predictor.install("accuracy", predictor.prepare("accuracy", model, rows))
    before = predictor.predict(request_of(""), subjects[1], [THREE, EIGHT]).accuracy
    predictor.observe([Observation(f, tag, correct=tag is THREE) for f in subjects[300:] for tag in (THREE, EIGHT)])
    later = predictor.predict(request_of(""), subjects[1], [THREE, EIGHT]).accuracy
    assert before[0] < 0.2 < 0.8 < before[1]
    assert later[0] / later[1] > 1.5 * before[0] / before[1]
