"""A load outlives its caller, so that a retry finds the model loaded."""

import asyncio
import contextlib

import pytest

from lmedge_lab.standin import Hold, listings
from lmedge_proxy.backends.pauses import Stopwatch
from tests.rig import running_rig, until, user

TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"
ASKED = {
    "chat": ("/v1/chat/completions", {"messages": user("Hello"), "stream": True}),
    "responses": ("/v1/responses", {"input": "Hello"}),
    "anthropic": ("/v1/messages", {"messages": user("Hello"), "max_tokens": 9}),
    "generate": ("/api/generate", {"prompt": "Hello"}),
    "load": ("/api/generate", {}),
    "no keep-alive": ("/api/chat", {"messages": user("Hello"), "keep_alive": 0}),
    "embedding": ("/v1/embeddings", {"model": EMBEDDER, "input": "Hello"}),
    "embedding, no keep-alive": ("/api/embed", {"model": EMBEDDER, "input": "Hello", "keep_alive": 0}),
}


def ask(rig, kind="chat"):
    path, fields = ASKED[kind]
    return asyncio.create_task(rig.http.post(path, json={"model": TAG} | fields))


async def leave_during_load(rig, kind="chat"):
    load, first = rig.node.hold_load(), ask(rig, kind)
    await load.reached.wait()
    first.cancel()
    await until(lambda: rig.traces(outcome="cancelled"))
    return load


@pytest.mark.parametrize("kind", ASKED)
async def test_a_retry_waits_for_the_load_that_its_first_try_began(node, proxy, kind):
    rig = await proxy(await node(TAG, EMBEDDER))
    load, lane = await leave_during_load(rig, kind), "embeddings_" if "embedding" in kind else ""
    retry = ask(rig, kind)
    await rig.until_status(**{f"{lane}running": 1, f"{lane}waiting": 1})
    if "keep-alive" in kind:
        await until(lambda: len([*rig.node.requests, *rig.node.embedding_requests]) == 2)
    # Were the first load killed, the second would never end.
    rig.node.hold_load()
    load.release()
    assert ((await retry).status_code, len(rig.node.loads)) == (200, 1)


@pytest.mark.parametrize("version", ["0.24.0", "0.33.0"])
async def test_no_answer_is_written_for_nobody(node, proxy, monkeypatch, version):
    monkeypatch.setattr(listings, "_VERSION", version)
    rig = await proxy(await node(TAG), discovery_s=600)
    # As with a tool call, no token would show that the load is over.
    rig.node.script(Hold())
    (await leave_during_load(rig)).release()
    await rig.until_status(running=0)
    await until(lambda: rig.node.cancelled == 1)
    assert (await rig.status())["nodes"][0]["tags"][0]["resident_window"]
    assert len(await rig.traces()) == 1


async def test_a_retry_does_not_begin_the_load_again_on_another_node(node, proxy, redis_url):
    rig = await proxy(await node(TAG), await node(TAG), redis=redis_url)
    load, retry = await leave_during_load(rig), ask(rig)
    await rig.until_status(waiting=1)
    assert (await rig.get("/lmedge/v1/queue"))["waiting"][0]["node"] == "a"
    load.release()
    assert (await retry).headers["x-lmedge-node"] == "a"


async def test_a_load_that_never_ends_gives_up_its_slot(node, proxy, monkeypatch):
    rig = await proxy(await node(TAG), timeouts={"connect_s": 2})
    await leave_during_load(rig)
    monkeypatch.setattr(Stopwatch, "elapsed_s", 1e6)
    await rig.until_status(running=0)
    await until(lambda: rig.node.cancelled == 1)


async def test_a_load_does_not_hold_up_a_shutdown(node, tmp_path):
    standin = await node(TAG)
    # Leaving by an error skips the rig's wait for free slots.
    with contextlib.suppress(InterruptedError):
        async with running_rig(tmp_path, [standin], {"timeouts": {"drain_s": 600}}) as rig:
            await leave_during_load(rig)
            raise InterruptedError
    await until(lambda: standin.cancelled == 1)


async def test_a_deadline_that_only_the_load_would_miss_is_met_by_a_retry(node, proxy):
    rig = await proxy(await node(TAG))
    [candidate] = (await rig.explain("Hello", TAG, max_tokens=1))["candidates"]
    deadline = {"deadline_s": candidate["predictions"]["time_s"] - candidate["cost"]["load_s"] / 2}
    assert (await rig.post(lmedge=deadline, max_tokens=1)).json()["error"]["code"] == "deadline_unreachable"
    await rig.until_status(lambda status: status["nodes"][0]["tags"][0]["resident_window"], running=0)
    assert (await rig.post(lmedge=deadline, max_tokens=1)).status_code == 200
    assert [len(sent["messages"]) for sent in rig.node.requests] == [0, 1]
