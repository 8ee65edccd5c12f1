import asyncio
from dataclasses import replace

import pytest

from lmedge_lab import devices
from lmedge_lab.standin import Answer
from tests.queueing import occupied, queued
from tests.rig import HARD, TIDE, user

pytestmark = pytest.mark.usefixtures("steady_clock")

SMALL, TAG, LARGE = "llama3.2:1b", "llama3.2:3b", "llama3.1:8b"
ANY_TAG = {"tools": [TIDE], "extra_body": {"lmedge": {"theta": 1}}}
# Reading a long prompt again costs far more here than any difference between two such nodes.
SLOW_READER = replace(devices.RTX_3060, prefill_rate=400)


def opening(topic):
    return [{"role": "system", "content": f"Notes on {topic}: " + "the tide comes in and goes out. " * 200}]


async def turn(rig, messages, text, model, **fields):
    messages += user(text)
    # With one token to write, noise in the measured pace cannot outweigh the prompt.
    reply = await rig.chat(messages, model, max_tokens=1, **fields)
    messages.append({"role": "assistant", "content": reply.choices[0].message.content})
    return reply.lmedge["node"], reply.model


async def test_two_conversations_each_stay_on_their_node(node, proxy):
    nodes = [await node(TAG, device=SLOW_READER, time_scale=0.01) for _ in range(2)]
    rig = await proxy(*nodes)
    talks = {name: opening(name) for name in "ab"}
    await asyncio.gather(*(turn(rig, talks[n], "hi", TAG, extra_body={"lmedge": {"node": n}}) for n in "ab"))
    assert [(await turn(rig, talks[name], "Go on", TAG))[0] for name in "baabba"] == list("baabba")


async def test_a_conversation_stays_on_its_tag_where_a_new_one_takes_the_smaller(node, proxy):
    rig = await proxy(await node(SMALL, TAG, device=SLOW_READER, time_scale=0.02), routing={"theta": 1})
    talk = opening("tides")
    assert await turn(rig, opening("boats"), "thanks", "auto") == ("a", SMALL)
    await turn(rig, talk, "hi", TAG)
    assert [await turn(rig, talk, text, "auto") for text in ("thanks", "ok")] == [("a", TAG)] * 2


async def called(rig, node, call_id=None, question=HARD):
    """LARGE calls a tool. Returns the messages that carry the result back."""
    node.script(Answer(tool_calls=[("tide", {"port": "Hull"})]))
    [call] = (await rig.chat(HARD, LARGE, tools=[TIDE])).choices[0].message.tool_calls
    call = call.model_dump() | {"id": call_id or call.id}
    return [
        *user(question),
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call["id"], "content": "14:05"},
    ]


@pytest.mark.parametrize(
    ("rewritten", "waits"),
    [
        ({"question": "Shortened"}, True),
        ({"call_id": "call_0"}, True),
        ({"call_id": "call_0", "question": "Other"}, False),
    ],
    ids=["known by its id", "known by its messages", "unknown"],
)
async def test_a_tool_round_trip_waits_for_its_tag_while_another_is_idle(node, proxy, rewritten, waits):
    rig = await proxy(await node(LARGE), await node(SMALL))
    messages = await called(rig, rig.node, **rewritten)
    async with occupied(rig, model=LARGE):
        candidates = (
            await rig.post("/lmedge/v1/explain", model="auto", messages=messages, tools=[TIDE], lmedge={"theta": 1})
        ).json()["candidates"]
        [reason] = [each["rejected"] for each in candidates if each["model"] == SMALL]
        assert reason == (f"{LARGE} made the tool call that this answers, or the other choices" if waits else None)
        if not waits:
            return
        [result] = await queued(rig, rig.chat(messages, "auto", **ANY_TAG))
    reply = await result
    assert (reply.model, reply.lmedge.get("notes"), len(rig.nodes[1].requests)) == (LARGE, None, 0)


@pytest.mark.parametrize("gone", ["node", "tag"])
async def test_a_round_trip_whose_tag_is_gone_changes_model_and_says_so(node, proxy, gone):
    rig = await proxy(await node(LARGE), await node(SMALL))
    messages = await called(rig, rig.node)
    if gone == "node":
        await rig.node.stop()
    else:
        rig.node.uninstall(LARGE)
    reply = await rig.chat(messages, "auto", **ANY_TAG)
    note = f"The tool call came from {LARGE}, which no node can run for this request now."
    assert (reply.model, reply.lmedge["notes"]) == (SMALL, [note])


async def test_a_client_may_name_another_model_in_a_round_trip(node, proxy):
    rig = await proxy(await node(LARGE, SMALL))
    reply = await rig.chat(await called(rig, rig.node), SMALL, tools=[TIDE])
    assert (reply.model, reply.lmedge.get("notes")) == (SMALL, None)
