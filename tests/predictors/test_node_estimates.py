import random

import pytest

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.online.footprint import NodeFootprint
from lmedge_predictors.online.speed import NodeSpeed
from tests.builders import make_tag

TAG, DOUBLE = make_tag(gb=2, billions=4), make_tag("double", gb=4, billions=8)


def seen(*timings, tag=TAG, prompt="Hello", **fields):
    return Observation(features_of(prompt), tag, Timings(*timings), **fields)


def decoded(tokens_s, tag=TAG, tokens=100):
    return seen(0, tokens, 0, 0, tokens / tokens_s, tag=tag)


def test_one_measured_tag_gives_a_guess_for_the_others():
    speed = NodeSpeed()
    speed.observe(seen(200, 100, 4, 2, 10, cold=True))
    assert speed.rates(TAG) == pytest.approx((4, 100, 10))
    assert speed.rates(DOUBLE) == pytest.approx((8, 50, 5))


def test_a_tag_keeps_its_own_rate_where_the_guess_is_wrong():
    speed = NodeSpeed()
    for _ in range(5):
        speed.observe(decoded(10))
        speed.observe(decoded(12, DOUBLE))
    assert [speed.rates(tag).decode_tokens_s for tag in (TAG, DOUBLE)] == pytest.approx([10, 12])


@pytest.mark.parametrize("tokens", [12, 100])
@pytest.mark.parametrize("seed", range(5))
def test_half_speed_is_noticed_within_five_requests_for_every_tag_and_so_is_recovery(seed, tokens):
    speed, chance = NodeSpeed(), random.Random(seed)
    speed.observe(decoded(10, DOUBLE))
    for count, tokens_s in ((50, 20), (5, 10), (5, 20)):
        for _ in range(count):
            speed.observe(decoded(tokens_s * chance.lognormvariate(0, 0.05), tokens=tokens))
        assert speed.rates(TAG).decode_tokens_s == pytest.approx(tokens_s, rel=0.2)
        assert speed.rates(DOUBLE).decode_tokens_s == pytest.approx(tokens_s / 2, rel=0.25)
        assert (speed.decode.share_of_best < 0.7) == (tokens_s == 10)


def test_one_stall_does_not_make_a_node_slow():
    speed = NodeSpeed()
    for tokens_s in [20] * 20 + [0.5]:
        speed.observe(decoded(tokens_s))
    assert speed.rates(TAG).decode_tokens_s > 15


def test_cache_hits_warm_loads_and_missing_timings_are_not_samples():
    speed = NodeSpeed()
    speed.observe(seen(200, 100, 4, 2, 10, cold=True))
    before = speed.rates(TAG)
    speed.observe(seen(400, 0, 0.1, 2))
    speed.observe(seen(400, 0, 0, 0.01, prompt="Another"))
    speed.observe(seen(0, 0, 0.002, cold=True))
    speed.observe(seen())
    assert speed.rates(TAG) == before


@pytest.mark.parametrize(("cached_tokens", "tokens_s"), [(0, 1_000), (100, 750), (380, None)])
def test_a_count_of_cached_tokens_says_whether_a_quick_prefill_is_a_sample(cached_tokens, tokens_s):
    speed = NodeSpeed()
    speed.observe(seen(200, 100, 0, 2, 10))
    for _ in range(30):
        speed.observe(seen(400, 0, 0, 0.4, 0, 0, cached_tokens))
    assert speed.rates(TAG).prefill_tokens_s == pytest.approx(tokens_s or 100, rel=0.02)


def test_short_prompts_show_the_rate_of_reading_only_until_a_long_one_has():
    speed, rates = NodeSpeed(), []
    for number, tokens in enumerate([16, 16, *[500] * 30, 16, 16, 16]):
        speed.observe(seen(tokens, 0, 0, 0.1 + tokens / 1_250, 0, 0, 0, prompt=f"{number}"))
        rates.append(speed.rates(TAG).prefill_tokens_s)
    assert (rates[1], rates[-1]) == pytest.approx((142, 1_000), rel=0.02)


def test_estimates_end_with_a_tags_digest():
    speed, footprint, pulled_again = NodeSpeed(), NodeFootprint(), make_tag(gb=2, billions=4, digest="new")
    for estimates in (speed, footprint):
        estimates.observe(seen(200, 100, 4, 2, 10, memory_bytes=9 * 10**9))
        estimates.forget_if_replaced(TAG)
    assert (speed.decode.knows(TAG), footprint.demand(TAG).fixed_bytes > 7e9) == (True, True)
    for estimates in (speed, footprint):
        estimates.forget_if_replaced(pulled_again)
    assert speed.rates(pulled_again) == NodeSpeed().rates(pulled_again)
    assert footprint.demand(pulled_again) == NodeFootprint().demand(pulled_again)


@pytest.mark.parametrize(
    ("window", "reported_bytes"), [(2_048, 161_407_302), (4_096, 210_690_374), (8_192, 333_006_765)]
)
def test_the_memory_prior_is_near_what_a_real_ollama_reported(window, reported_bytes):
    demand = NodeFootprint().demand(make_tag(gb=0.098362745, kv_bytes_per_token=23_040))
    assert demand.fixed_bytes + demand.bytes_per_token * window == pytest.approx(reported_bytes, rel=0.07)


def test_memory_and_compute_follow_what_the_node_reports():
    footprint = NodeFootprint(2, 8)
    assert footprint.demand(TAG).compute_cores == 8
    footprint.observe_memory(TAG, 4_096, 3 * 10**9, 3 * 10**9, fresh=True)
    footprint.observe(seen(window=4_096, memory_bytes=3_200_000_000))
    demand = footprint.demand(TAG)
    assert (demand.fixed_bytes + demand.bytes_per_token * 4_096, demand.grown_bytes) == pytest.approx((3e9, 2e8))
    assert demand.compute_cores == 1


def test_cores_are_those_of_running_not_of_loading():
    footprint = NodeFootprint()
    footprint.observe(seen(10, 10, 1, 1, 2, compute_cores=(1 * 1 + 6 * 3) / 4))
    assert footprint.demand(TAG).compute_cores == footprint.demand(DOUBLE).compute_cores == pytest.approx(6)


@pytest.mark.parametrize(("decode_gb_s", "load_gb_s"), [(10, 0.2), (250, 2.0)])
def test_a_load_that_was_never_measured_is_guessed_from_the_nodes_decoding(decode_gb_s, load_gb_s):
    speed, tag = NodeSpeed(), make_tag()
    speed.observe_pace(tag, decode_gb_s / tag.read_gb, others=0, weight=1)
    assert speed.rates(tag).load_s == pytest.approx(tag.file_bytes / 1e9 / load_gb_s)
