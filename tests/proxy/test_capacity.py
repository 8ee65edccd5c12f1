import asyncio
from dataclasses import replace
from itertools import groupby

import pytest

from lmedge_lab import devices
from tests.queueing import TITLE, models, occupied, queued
from tests.rig import HARD

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG, FINE, LARGE = "llama3.2:3b", "llama3.2:3b-instruct-q8_0", "llama3.1:8b"
SMALL_BOARD = replace(devices.INSTANT, memory_gb=3)
BEST = {"extra_body": {"lmedge": {"theta": 0}}}


@pytest.mark.parametrize(("settings", "tried"), [({"memory_gb": 3}, []), ({}, [FINE])], ids=["told", "learned"])
async def test_auto_uses_the_quantization_that_fits(node, proxy, settings, tried):
    rig = await proxy((await node(TAG, FINE, device=SMALL_BOARD), settings))
    assert [(await rig.chat(HARD, "auto/llama3.2", **BEST)).model for _ in range(3)] == [TAG] * 3
    assert (models(rig.node), rig.node.loads) == ([*tried, TAG, TAG, TAG], [(TAG, 4096)])


@pytest.mark.parametrize(
    ("settings", "status", "sent"), [({"memory_gb": 3}, 400, 0), ({}, 502, 1)], ids=["told", "learned"]
)
async def test_a_named_tag_that_fits_nowhere_fails_and_says_why(node, proxy, settings, status, sent):
    rig = await proxy((await node(LARGE, device=SMALL_BOARD), settings))
    reply = await rig.post(model=LARGE)
    assert (reply.status_code, "of memory" in reply.text, len(rig.node.requests)) == (status, True, sent)


@pytest.mark.parametrize("fault", ["too small", "off", "tag removed"])
async def test_a_request_gets_past_any_number_of_nodes_that_cannot_serve_it(node, proxy, fault):
    unable = [await node(LARGE, device=SMALL_BOARD) for _ in range(5)]
    rig = await proxy(*unable, await node(LARGE), discovery_s=600)
    for each in unable:
        if fault == "off":
            await each.stop()
        elif fault == "tag removed":
            each.uninstall(LARGE)
    assert [(await rig.chat(model=LARGE)).lmedge["node"] for _ in range(2)] == ["f", "f"]
    retried = [[failure["node"] for failure in trace["retried"]] for trace in await rig.traces()]
    assert retried == [[], list("abcde")]


async def test_requests_for_three_models_are_grouped_on_a_node_that_holds_one(node, proxy):
    tags = (TAG, "gemma2:2b", "llama3.2:1b")
    # Loads take so long that no ticket goes first for its age while the queue is being built.
    device = replace(devices.RTX_3060, max_resident=1, load_gb_s=0.015)
    rig = await proxy(await node(*tags, device=device, time_scale=0.005))
    await rig.chat(max_tokens=1)
    async with occupied(rig):
        requests = await queued(rig, *(rig.chat(f"Hello {i}", tags[i % 3], max_tokens=1) for i in range(12)))
    await asyncio.gather(*requests)
    assert sorted(len(list(run)) for _, run in groupby(models(rig.node))) == [4, 4, 6]
    assert len(rig.node.loads) == 3


async def test_a_laptop_with_six_models_settles_and_tries_the_oversized_one_once(node, proxy):
    tags = ("llama3.2:1b", "gemma2:2b", TAG, "phi3.5:3.8b", "gemma3:4b", LARGE)
    rig = await proxy(await node(*tags, device=replace(devices.M4, memory_gb=5, max_resident=1), time_scale=0.01))
    messages = []
    for text in (HARD, "thanks", "What is the capital of Peru?", "ok", HARD, "cool"):
        messages.append({"role": "user", "content": text})
        reply = await rig.chat(messages, "auto")
        messages.append({"role": "assistant", "content": reply.choices[0].message.content})
        await rig.chat(f"{TITLE}\n{text}", "auto")
    assert models(rig.node).count(LARGE) <= 1
    assert len(rig.node.loads) <= 2, rig.node.loads


async def test_a_fast_node_gets_the_work_whenever_it_is_on(node, proxy):
    # Sped up any more, the slow node would beat what is assumed of a node that has not been measured.
    slow = await node(TAG, device=replace(devices.N150, load_gb_s=10), time_scale=0.1)
    fast = await node(TAG, device=devices.RTX_3060, time_scale=0.03)
    await fast.stop()
    rig = await proxy(slow, fast, discovery_s=0.02)

    async def nodes_used():
        return "".join([(await rig.chat(f"Hello {i}", max_tokens=12)).lmedge["node"] for i in range(2)])

    for _ in range(2):
        assert await nodes_used() == "aa"
        await fast.start()
        await rig.until_status(lambda status: status["nodes"][1]["healthy"])
        assert await nodes_used() == "bb"
        await fast.stop()
