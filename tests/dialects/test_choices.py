"""`n` above 1."""

import asyncio

import openai
import pytest

from lmedge_lab.standin import Answer, Fault, Hold
from tests.queueing import held
from tests.rig import TIDE, until, user

TAG = "llama3.2:3b"


async def test_choices_run_side_by_side_on_different_nodes(node, proxy, redis_url):
    rig = await proxy(await node(TAG), await node(TAG), redis=redis_url)
    holds = [Hold(1), Hold(1)]
    for each, hold in zip(rig.nodes, holds, strict=True):
        each.script(hold)
    asking = asyncio.ensure_future(rig.chat(n=2))
    await until(lambda: all(hold.reached.is_set() for hold in holds))
    for hold in holds:
        hold.release()
    assert {choice.lmedge["node"] for choice in (await asking).choices} == {"a", "b"}


async def test_choices_keep_to_one_tag_though_another_is_idle(node, proxy):
    rig = await proxy(await node(TAG), await node("llama3.2:3b-instruct-q8_0"), routing={"theta": 1})
    reply = await rig.chat(model="auto", n=6)
    assert [choice.lmedge["model"] for choice in reply.choices] == [reply.model] * 6


async def test_streamed_and_whole_choices_agree(rig):
    answers = {1: Answer("One."), 2: Answer(tool_calls=[("tide", {"port": "Oslo"})]), 3: Answer("Three, at length.")}
    rig.node.respond = lambda *_: answers[rig.sent["options"]["seed"]]
    fields = {"model": TAG, "messages": user("Hello"), "n": 3, "seed": 1, "tools": [TIDE]}
    whole = await rig.sdk.chat.completions.create(**fields)
    async with rig.sdk.chat.completions.stream(**fields, stream_options={"include_usage": True}) as stream:
        streamed = await stream.get_final_completion()
    for reply in (whole, streamed):
        assert [(c.index, c.message.content or None, c.finish_reason) for c in reply.choices] == [
            (0, "One.", "stop"),
            (1, None, "tool_calls"),
            (2, "Three, at length.", "stop"),
        ]
        assert reply.choices[1].message.tool_calls[0].function.arguments == '{"port":"Oslo"}'
    assert streamed.usage == whole.usage


async def test_the_prompt_counts_once_and_each_choice_has_its_trace(rig):
    one, three = await rig.chat(), await rig.chat(n=3)
    assert (three.usage.prompt_tokens, three.usage.completion_tokens) == (
        one.usage.prompt_tokens,
        3 * one.usage.completion_tokens,
    )
    ids = [choice.lmedge["id"] for choice in three.choices]
    assert ids == [three._request_id, f"{three._request_id}-1", f"{three._request_id}-2"]
    assert {trace["id"] for trace in await rig.traces()} == {one._request_id, *ids}
    assert (await rig.http.post("/lmedge/v1/feedback", json={"id": ids[2], "correct": True})).status_code == 200


async def test_a_stream_of_choices_ends_once(rig):
    events = await rig.events(n=3, stream_options={"include_usage": True})
    assert events.index("[DONE]") == len(events) - 1
    assert ["usage" in event for event in events[:-1]].index(True) == len(events) - 2


async def test_one_failed_choice_fails_the_request_and_stops_the_others(rig):
    rig.node.script(Answer("Fine."), Fault("error_line", after_lines=2))
    with pytest.raises(openai.APIError, match="unexpected EOF"):
        await rig.chunks(n=8)
    assert len(rig.node.requests) < 8


async def test_choices_do_not_get_round_a_keys_concurrency(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), keys=[{"name": "me", "key": "any", "concurrency": 1}])
    hold = Hold(1)
    rig.nodes[0].script(hold)
    rig.nodes[1].script(hold)
    asking = asyncio.ensure_future(rig.chat(n=2))
    await hold.reached.wait()
    assert "lmedge_queue_depth 0.0" in (await rig.http.get("/metrics")).text
    assert sum(len(each.requests) for each in rig.nodes) == 1
    hold.release()
    assert len((await asking).choices) == 2


async def test_choices_do_not_fill_the_queue_of_an_idle_cluster(node, proxy):
    rig = await proxy(await node(TAG), limits={"waiting": 2})
    assert len((await rig.chat(n=8)).choices) == 8


@pytest.mark.usefixtures("steady_clock")
async def test_time_behind_its_own_choices_is_not_waiting(node, proxy):
    rig = await proxy(await node(TAG), routing={"max_wait_s": 0.3})
    asking, hold = await held(rig.node, rig.chat(n=2))
    assert (await rig.post()).json()["error"]["code"] == "wait_exceeded"
    hold.release()
    assert len((await asking).choices) == 2


@pytest.mark.usefixtures("steady_clock")
async def test_a_deadline_is_for_all_the_choices(node, proxy):
    rig = await proxy(await node(TAG), routing={"max_wait_s": 1})
    await rig.chat()
    asking, hold = await held(rig.node, rig.post(n=2, lmedge={"deadline_s": 1}))
    assert (await rig.post()).json()["error"]["code"] == "wait_exceeded"
    hold.release()
    assert ((await asking).status_code, len(rig.node.requests)) == (503, 2)


async def test_choices_under_way_count_against_the_key(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), keys=[{"name": "me", "key": "any", "concurrency": 2}])
    rig.nodes[0].script(hold := Hold(1))
    asking = asyncio.ensure_future(rig.chat(n=2))
    await hold.reached.wait()
    with pytest.raises(openai.RateLimitError):
        await rig.chat()
    hold.release()
    await asking
    assert len(await asyncio.gather(rig.chat(), rig.chat())) == 2
