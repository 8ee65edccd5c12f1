"""Replicas on one real server: what one finds out, the others know."""

import asyncio

import pytest
from redis.asyncio import Redis

from lmedge_predictors.predictor import Predictor
from lmedge_proxy.learning.learner import Learner
from tests.queueing import occupied, queued
from tests.rig import running_rig, until

pytestmark = pytest.mark.usefixtures("steady_clock")

MESSAGES = "{lmedge}:v1:findings"


@pytest.fixture
async def redis(redis_server):
    async with Redis(host="127.0.0.1", port=redis_server.port) as client:
        yield client


@pytest.fixture
def replica(proxy, redis_server, tmp_path):
    async def start(folder, *nodes, **settings):
        url = f"redis://127.0.0.1:{redis_server.port}"
        return await proxy(*nodes, redis=url, data_dir=str(tmp_path / folder), **settings)

    return start


@pytest.fixture
def learned(monkeypatch):
    """What each predictor was taught, in the order that the replicas started."""
    taught, observe, start = {}, Predictor.observe, Learner.__init__

    def starting(self, *arguments):
        start(self, *arguments)
        taught[id(self.predictor)] = []

    def observing(self, rows, **options):
        taught[id(self)] += [row.correct for row in rows]
        observe(self, rows, **options)

    monkeypatch.setattr(Learner, "__init__", starting)
    monkeypatch.setattr(Predictor, "observe", observing)
    return taught.values()


@pytest.mark.parametrize("folders", ["abc", "aaa"])
async def test_every_replica_finds_and_learns_each_trace_and_label_once(node, replica, redis, learned, folders):
    ollama, settings = await node("llama3.2:3b"), {"registry": {"store_text": True}}
    a, b = [await replica(folder, ollama, **settings) for folder in folders[:2]]
    await redis.xadd(MESSAGES, {"replica": "x", "number": 1, "held_ms": 0, "finding": "{"})
    await redis.xadd(MESSAGES, {"other": "format"})

    reply = await a.chat("A private matter")
    assert (await b.http.post("/lmedge/v1/feedback", json={"id": reply.id, "correct": True})).status_code == 200
    own = await a.get(f"/lmedge/v1/traces/{reply.id}")
    assert (own["correct"], own["prompt"][0]["text"]) == (True, "A private matter")
    late = await replica(folders[2], ollama, **settings)
    assert (await late.get(f"/lmedge/v1/traces/{reply.id}"))["correct"] is True

    once = [[None, True], [None, True], [True] if folders == "aaa" else [None, True]]
    await until(lambda: list(learned) == once)
    # Each learner looks in its registry again in this time, and must learn nothing twice.
    await asyncio.sleep(1.2)
    assert list(learned) == once
    assert b"private" not in b"".join(fields.get(b"finding", b"") for _, fields in await redis.xrange(MESSAGES))
    assert await redis.ttl(MESSAGES) > 0


async def test_traces_wait_while_redis_is_away(node, replica, redis_server):
    ollama = await node("llama3.2:3b")
    a, b = await replica("a", ollama), await replica("b", ollama)
    await asyncio.to_thread(redis_server.stop)
    await a.chat()
    await asyncio.to_thread(redis_server.start)
    assert [trace["outcome"] for trace in await until(b.traces)] == ["ok"]


async def test_a_node_that_one_replica_finds_down_is_down_for_all(node, replica, tmp_path, redis_server):
    ollama = await node("llama3.2:3b")
    b = await replica("b", ollama, discovery_s=600)
    settings = {"redis": f"redis://127.0.0.1:{redis_server.port}", "discovery_s": 600}
    async with running_rig(tmp_path, [ollama], settings) as a:
        await ollama.stop()
        assert (await a.post()).status_code >= 500
    await b.until_status(ready=False)


async def test_a_key_has_one_rate_on_all_replicas(node, replica):
    ollama, keys = await node("llama3.2:3b"), [{"name": "app", "key": "k" * 24, "requests_per_minute": 3}]
    a, b = await replica("a", ollama, keys=keys), await replica("b", ollama, keys=keys)
    replies = [await each.post(headers={"authorization": f"Bearer {'k' * 24}"}) for each in (a, b, a, b, a)]
    assert [reply.status_code for reply in replies] == [200, 200, 200, 429, 429]


async def test_a_request_does_not_fail_for_a_node_that_only_another_replica_knows(node, replica, redis):
    common, extra = await node("llama3.2:3b"), await node("llama3.2:3b")
    behind = await replica("a", common)
    async with occupied(behind):
        [waiting] = await queued(behind, behind.post())
        ahead = await replica("b", common, extra)
        for _ in range(6):
            await ahead.chat()
        assert not waiting.done()
    assert (await waiting).status_code == 200
