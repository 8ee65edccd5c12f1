"""Background requests from any client, and the preferences of profiles and keys."""

import asyncio
import dataclasses

import pytest

from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Answer, Hold
from tests.queueing import held, occupied, prompts, queued
from tests.rig import until

TAG, OTHER, BACKGROUND = "llama3.2:3b", "gemma2:2b", {"x-lmedge-priority": "background"}


async def test_background_work_outwaits_max_wait_s_and_a_chat_does_not(node, proxy):
    rig = await proxy(await node(TAG), routing={"max_wait_s": 0.05})
    async with occupied(rig):
        [patient] = await queued(rig, rig.post(headers=BACKGROUND))
        assert (await rig.post()).json()["error"]["code"] == "wait_exceeded"
    assert (await patient).status_code == 200


async def test_it_gives_up_once_the_cluster_stands_still(node, proxy):
    rig = await proxy(await node(TAG), routing={"background_stall_s": 0.05})
    async with occupied(rig):
        assert "routing.background_stall_s" in (await rig.post(headers=BACKGROUND)).text


async def test_a_users_own_batch_does_not_shut_out_their_chat(node, proxy):
    rig = await proxy(await node(TAG), limits={"waiting": 10})
    async with occupied(rig, user="other"):
        tasks = await queued(rig, *(rig.post(headers=BACKGROUND) for _ in range(10)))
        assert (await rig.post(headers=BACKGROUND)).status_code == 429
        tasks += await queued(rig, rig.post())
    assert {reply.status_code for reply in await asyncio.gather(*tasks)} == {200}


async def test_a_line_gives_way_to_each_chat(node, proxy):
    rig = await proxy(await node(TAG))
    await rig.chat("warm")
    line, _ = await held(rig.node, rig.chat("line", extra_headers=BACKGROUND))
    for number in range(3):
        rig.node.script(Answer("Hi"), again := Hold(1))
        await rig.chat(f"chat {number}")
        await again.reached.wait()
    again.release()
    await line
    assert prompts(rig.node)[1:] == ["line", "chat 0", "line", "chat 1", "line", "chat 2", "line"]


async def test_a_node_stays_on_its_model_while_work_for_it_waits(node, proxy):
    rig = await proxy(await node(TAG, OTHER, device=dataclasses.replace(INSTANT, max_resident=1)))
    async with occupied(rig):
        asked = (rig.post(model=(OTHER, TAG)[number % 2], headers=BACKGROUND) for number in range(10))
        tasks = await queued(rig, *asked)
    await asyncio.gather(*tasks)
    assert [name for name, _ in rig.node.loads] == [TAG, OTHER]


async def test_a_backlog_loads_its_model_on_an_idle_node(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG))
    for name in "ab":
        await rig.post(headers={"x-lmedge-node": name})
    await rig.post("/api/chat", {"x-lmedge-node": "b"}, messages=[], keep_alive=0)
    async with occupied(rig):
        tasks = [asyncio.ensure_future(rig.post(headers=BACKGROUND)) for _ in range(60)]
        await until(lambda: len(rig.nodes[1].loads) == 2)
    await asyncio.gather(*tasks)


KEYS = [
    {"name": "plain", "key": "any", "admin": True},
    {"name": "night", "key": "night", "priority": "background", "theta": 0.4},
    {"name": "hasty", "key": "hasty", "deadline_s": 1e-6},
]


@pytest.mark.parametrize(
    ("key", "model", "own", "expected"),
    [
        ("any", "auto", {}, (0.1, "interactive")),
        ("any", "auto:batch", {}, (0.1, "background")),
        ("any", "nightly", {}, (0.1, "background")),
        ("any", "auto:batch", {"priority": "interactive", "theta": 0.2}, (0.2, "interactive")),
        ("night", TAG, {}, (0.4, "background")),
        ("night", "auto:best", {"priority": "interactive"}, (0.0, "background")),
        ("night", "auto:urgent", {"deadline_s": 600}, (0.4, "background")),
        ("hasty", TAG, {"deadline_s": 600}, (0.1, "interactive")),
        ("hasty", TAG, {}, "deadline_unreachable"),
        ("any", "auto:urgent", {}, "deadline_unreachable"),
    ],
)
async def test_a_request_beats_its_profile_which_beats_its_key(node, proxy, key, model, own, expected):
    profiles = {"urgent": {"priority": "interactive", "deadline_s": 1e-6}}
    rig = await proxy(await node(TAG), keys=KEYS, routing={"profiles": profiles}, aliases={"nightly": "auto:batch"})
    rig.http.headers["x-api-key"] = "any"
    await rig.post(headers={"x-api-key": key}, model=model, lmedge=own)
    [trace] = await rig.traces()
    placed = trace["placement"]
    assert ((placed["theta"], placed["priority"]) if placed else trace["error"]["code"]) == expected
    assert any("stays background" in note for note in trace["notes"]) == (key == "night" and "priority" in own)


async def test_an_issued_background_key_holds_for_embeddings_and_explain(node, proxy):
    rig = await proxy(await node(TAG, "nomic-embed-text:latest"), keys=KEYS)
    rig.http.headers["x-api-key"] = "any"
    made = await rig.http.post("/lmedge/v1/keys", json={"name": "indexer", "priority": "background", "theta": 0.25})
    own = {"x-api-key": made.json()["key"], "x-lmedge-priority": "interactive"}
    await rig.post("/v1/embeddings", own, model="nomic-embed-text", input="Hi")
    assert (await rig.traces())[0]["placement"]["priority"] == "background"
    assert (await rig.post("/lmedge/v1/explain", own)).json()["theta"] == 0.25
