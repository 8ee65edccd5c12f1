import pytest

from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.footprint import NodeFootprint
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.speed import NodeSpeed
from tests.builders import make_tag
from tests.rig import HARD

TAG = make_tag(gb=2, billions=4)


def ask(prompt=HARD, **fields):
    request = ChatRequest("auto", (Message("user", prompt),), **fields)
    return request, extract_features(request)


def test_accuracy_follows_size_and_quantization():
    tags = [make_tag(billions=b, quantization=q) for b in (1, 8) for q in ("Q2_K", "Q4_K_M", "Q8_0", "BF16")]
    accuracy = Predictor().predict(*ask(), tags).accuracy
    assert list(accuracy) == sorted(set(accuracy))
    assert accuracy[0] / accuracy[3] < accuracy[4] / accuracy[7]


def test_size_matters_for_a_hard_prompt_and_hardly_for_small_talk():
    tags = [make_tag(billions=1), make_tag(billions=8)]
    (easy_small, easy_large), (hard_small, hard_large) = (
        Predictor().predict(*ask(p), tags).accuracy for p in ("hi", HARD)
    )
    assert easy_small > 0.9 * easy_large
    assert hard_small < 0.7 * hard_large


def test_answer_length_follows_thinking_and_the_token_limit():
    def tokens(**fields):
        return Predictor().predict(*ask(**fields), [TAG, make_tag(can=["thinking"])]).answer_tokens

    plain, thinking = tokens()
    assert thinking > 2 * plain
    assert tokens(think=False) == (plain, plain)
    assert tokens(max_tokens=7) == (7, 7)


def test_answer_length_is_learned_but_not_from_answers_cut_short():
    predictor = Predictor()
    for _ in range(60):
        predictor.observe(*ask(), TAG, Observation(Timings(answer_tokens=40)))
        predictor.observe(*ask(), TAG, Observation(Timings(answer_tokens=2), cut_short=True))
    assert predictor.predict(*ask(), [TAG]).answer_tokens[0] == pytest.approx(40, rel=0.1)


def test_each_models_token_ratio_is_learned():
    predictor, (request, features) = Predictor(), ask("word " * 1_000)
    for _ in range(25):
        predictor.observe(request, features, TAG, Observation(Timings(prompt_tokens=1_520)))
    learned, untouched = predictor.predict(request, features, [TAG, make_tag("other")]).prompt_tokens
    assert learned == pytest.approx(1_520, rel=0.03)
    assert untouched == pytest.approx(1_020, rel=0.03)


def test_one_measured_tag_gives_a_guess_for_the_others():
    speed = NodeSpeed()
    speed.observe(TAG, Observation(Timings(200, 100, load_s=4, prefill_s=2, decode_s=10), cold=True))
    assert speed.rates(TAG) == pytest.approx((4, 100, 10))
    assert speed.rates(make_tag("double", gb=4, billions=8)) == pytest.approx((8, 50, 5))


def test_a_node_that_slows_down_is_noticed():
    speed = NodeSpeed()
    for decode_s in [5] * 20 + [10] * 5:
        speed.observe(TAG, Observation(Timings(answer_tokens=100, decode_s=decode_s)))
    assert speed.rates(TAG).decode_tokens_s == pytest.approx(10, rel=0.1)


def test_cache_hits_warm_loads_and_missing_timings_are_not_samples():
    speed = NodeSpeed()
    speed.observe(TAG, Observation(Timings(200, 100, 4, 2, 10), cold=True, opening=1))
    before = speed.rates(TAG)
    speed.observe(TAG, Observation(Timings(prompt_tokens=400, prefill_s=2, load_s=0.1), opening=1))
    speed.observe(TAG, Observation(Timings(prompt_tokens=400, prefill_s=0.01), opening=2))
    speed.observe(TAG, Observation(Timings(load_s=0.002), cold=True))
    speed.observe(TAG, Observation(Timings()))
    assert speed.rates(TAG) == before


@pytest.mark.parametrize(
    ("window", "reported_bytes"), [(2_048, 161_407_302), (4_096, 210_690_374), (8_192, 333_006_765)]
)
def test_the_memory_prior_is_near_what_a_real_ollama_reported(window, reported_bytes):
    demand = NodeFootprint(1, None).demand(make_tag(gb=0.098362745, kv_bytes_per_token=23_040))
    assert demand.fixed_bytes + demand.bytes_per_token * window == pytest.approx(reported_bytes, rel=0.07)


def test_memory_and_compute_follow_what_the_node_reports():
    footprint = NodeFootprint(2, 8)
    assert footprint.demand(TAG).compute_cores == 8
    footprint.observe(TAG, 4_096, 3 * 10**9, 3 * 10**9)
    demand = footprint.demand(TAG)
    assert demand.fixed_bytes + demand.bytes_per_token * 4_096 == pytest.approx(3e9)
    assert demand.compute_cores == 1
