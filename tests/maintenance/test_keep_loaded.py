"""`nodes.keep_loaded` against a stand-in. `tests/router/test_warm_set.py` has the timing, on a fake clock."""

import asyncio
import dataclasses

import pytest

from lmedge_lab.devices import INSTANT
from lmedge_router.state import warm_set
from tests.queueing import held
from tests.rig import until

KEPT, OTHER, THIRD, EMBEDDER = "llama3.2:3b", "gemma2:2b", "qwen3:4b", "nomic-embed-text:latest"


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch, steady_clock):
    monkeypatch.setattr(warm_set, "_IDLE_S", 0.02)
    monkeypatch.setattr(warm_set, "_FIRST_YIELD_S", 0.02)
    monkeypatch.setattr("lmedge_proxy.maintenance.warming._LOOK_S", 0.01)


def holding(models):
    return dataclasses.replace(INSTANT, max_resident=models)


def resident(ollama):
    return {runner.tag.name for runner in ollama.runners.resident()}


async def test_tags_are_loaded_and_loaded_again_after_a_restart(node, proxy, monkeypatch):
    # A restart just after a load counts as a failed load.
    monkeypatch.setattr(warm_set, "_FIRST_RETRY_S", 0.02)
    ollama = await node(KEPT, OTHER, EMBEDDER)
    rig = await proxy((ollama, {"keep_loaded": [KEPT.upper(), "nomic-embed-text"]}), discovery_s=0.02)
    for _ in range(2):
        await until(lambda: resident(ollama) == {KEPT, EMBEDDER})
        assert {runner.keep_alive_s for runner in ollama.runners.resident()} == {3_600}
        await rig.until_status(running=0, embeddings_running=0)
        ollama.runners.reset()
    await until(lambda: resident(ollama) == {KEPT, EMBEDDER})
    await rig.chat(model=KEPT)
    assert len(ollama.loads) == 6
    assert [row["requests"] for row in (await rig.get("/lmedge/v1/usage"))["data"]] == [1]
    await rig.until_status(faults=[])


async def test_a_tag_that_a_user_evicted_comes_back_once_the_node_is_idle(node, proxy):
    ollama = await node(KEPT, OTHER, device=holding(1))
    rig = await proxy((ollama, {"keep_loaded": [KEPT], "slots": 2}), discovery_s=0.02)
    await until(lambda: resident(ollama) == {KEPT})
    chat, hold = await held(ollama, rig.chat(model=OTHER))
    await rig.until_status(
        lambda status: [t["name"] for t in status["nodes"][0]["tags"] if t["resident_window"]] == [OTHER]
    )
    assert ollama.requests[-1]["model"] == OTHER
    hold.release()
    await chat
    await until(lambda: resident(ollama) == {KEPT})
    assert [name for name, _ in ollama.loads] == [KEPT, OTHER, KEPT]


@pytest.mark.parametrize("slots", [1, 2])
async def test_a_load_gives_way_to_a_request_for_another_model(node, proxy, slots):
    ollama = await node(KEPT, OTHER, device=holding(1))
    load = ollama.hold_load()
    rig = await proxy((ollama, {"keep_loaded": [KEPT], "slots": slots}))
    await load.reached.wait()
    await rig.chat(model=OTHER)
    assert ollama.loads[0][0] == OTHER


async def test_a_request_for_the_same_tag_shares_the_load(node, proxy):
    ollama = await node(KEPT)
    load = ollama.hold_load()
    rig = await proxy((ollama, {"keep_loaded": [KEPT]}))
    await load.reached.wait()
    chat = asyncio.ensure_future(rig.chat())
    await rig.until_status(waiting=1)
    load.release()
    await chat
    assert (ollama.cancelled, len(ollama.loads)) == (0, 1)


async def test_tags_that_do_not_fit_together_are_reported_and_the_first_are_kept(node, proxy):
    ollama = await node(KEPT, OTHER, THIRD, device=holding(2))
    rig = await proxy((ollama, {"keep_loaded": [KEPT, OTHER, THIRD, "missing"]}), discovery_s=0.02)
    await rig.until_status(lambda status: len(status["faults"]) == 2)
    await until(lambda: resident(ollama) == {KEPT, OTHER})
    assert (await rig.status())["faults"] == [
        f"Node a does not keep {THIRD} loaded: its keep_loaded tags do not all fit in memory at once.",
        "Node a does not keep missing:latest loaded: it does not have that tag. "
        "Add it, as with `lmedge pull missing:latest --node a`.",
    ]
    assert len(ollama.loads) <= 5


async def test_a_tag_that_cannot_load_is_reported(node, proxy):
    ollama = await node(KEPT, device=dataclasses.replace(INSTANT, memory_gb=1))
    rig = await proxy((ollama, {"keep_loaded": [KEPT]}))
    await rig.until_status(lambda status: "out of memory" in "".join(status["faults"]))


async def test_an_idle_model_that_ollama_would_spare_is_unloaded(node, proxy):
    ollama = await node(KEPT, OTHER, THIRD, device=holding(2))
    rig = await proxy((ollama, {"keep_loaded": [KEPT, OTHER]}), discovery_s=0.02)
    await until(lambda: resident(ollama) == {KEPT, OTHER})
    await rig.post("/api/chat", model=THIRD, keep_alive=-1, stream=False)
    await until(lambda: resident(ollama) == {KEPT, OTHER})
    assert (await rig.status())["faults"] == []
