"""What the replay makes of a node's prefill times."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from lmedge_lab.replay.brief import Brief
from lmedge_lab.replay.cluster import measured_nodes
from lmedge_lab.replay.history import read_history
from lmedge_lab.replay.requests import holdings_of, requests_of
from lmedge_lab.replay.study import study
from lmedge_router.state.conversations import MOST_SPARE
from tests.traffic import BIG, Box, chat, store

TOKEN_S, NEW_TOKENS = 0.01, 20


def turn(at, name, number, prompt_tokens, prefill_s, **more):
    trace = chat(at, Box("only", 250, (BIG,)), BIG)
    seen, time_s = trace.observations, prefill_s + trace.observations.decode_s
    features = replace(
        trace.features, opening_hash=name, reply_to_hash="x" * bool(number), messages=1 + 2 * number,
        prompt_tokens=prompt_tokens, prompt_bytes=round(prompt_tokens * 3.6), chars=NEW_TOKENS * 4,
    )  # fmt: skip
    seen = replace(seen, prompt_tokens=prompt_tokens, prefill_s=prefill_s, time_s=time_s, total_s=time_s, **more)
    return replace(trace, features=features, observations=seen)


def device_of(folder):
    history = read_history(Path(folder), None, None, 500)
    holdings = holdings_of(history)
    [node] = measured_nodes(history, requests_of(history, holdings), holdings, Brief(folder))
    return node.machine.device


@pytest.mark.parametrize("is_kept", [True, False])
def test_the_times_of_conversations_that_take_turns_show_whether_they_stay_cached(tmp_path, is_kept):
    traces = []
    for number in range(8):
        for i, name in enumerate("abcd"):
            tokens = 1_000 + 100 * i + (100 + NEW_TOKENS) * number
            read = NEW_TOKENS if is_kept and number else tokens
            traces.append(turn(60 * len(traces), name, number, tokens, read * TOKEN_S))
    device = device_of(folder := store(tmp_path, traces))
    assert device.spare_prompts == is_kept * MOST_SPARE
    assert device.prefill_s(round(BIG.parameters), 1_000) == pytest.approx(1_000 * TOKEN_S, rel=0.1)
    assert study(Brief(folder)).replay.quality == "good"


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_nodes_count_of_cached_tokens_settles_what_its_times_cannot(tmp_path, is_kept):
    traces = []
    for number in range(8):
        for name in "abcd":
            tokens = 1_000 + (100 + NEW_TOKENS) * number
            cached_tokens = tokens - NEW_TOKENS if is_kept and number else 0
            traces.append(turn(60 * len(traces), name, number, tokens, 1, cached_tokens=cached_tokens))
    assert device_of(store(tmp_path, traces)).spare_prompts == is_kept * MOST_SPARE


def test_a_time_that_every_prompt_takes_is_not_put_down_to_its_tokens(tmp_path):
    lengths = [20, 50, 100, 200] * 8
    times_s = [0.5 + tokens * TOKEN_S + 30 * (i == 0) for i, tokens in enumerate(lengths)]
    traces = [turn(60 * i, f"{i}", 0, *each) for i, each in enumerate(zip(lengths, times_s, strict=True))]
    device = device_of(store(tmp_path, traces))
    expected_s = [device.prefill_s(round(BIG.parameters), tokens) for tokens in (1, 2_000)]
    assert expected_s == pytest.approx([0.51, 20.5], rel=0.1)
