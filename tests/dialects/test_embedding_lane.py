import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import replace

import httpx
import pytest
from msgspec.structs import replace as changed

from lmedge.server.reloading import apply_settings
from lmedge.server.wiring import serving
from lmedge_config.schema import NodeSettings, Settings, Timeouts
from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Fault, Replay
from tests.dialects.embedding import NARROW, NOMIC, OTHER_WEIGHTS, held, inputs, post, texts, vectors
from tests.queueing import occupied
from tests.rig import Rig, running_rig, until


def replay(body):
    return Replay(200, {}, [body if isinstance(body, bytes) else json.dumps(body).encode()])


FAULTS = {
    "runner died": Fault("status", status=400, message='do embedding request: Post "http://127.0.0.1:4/v1": EOF'),
    "connection cut": Fault("disconnect"),
    "silence": Fault("hang"),
    "not JSON": replay(b"<html>"),
    "too few": replay({"embeddings": [[0.5]]}),
    "ragged": replay({"embeddings": [[0.5], [0.5, 0.5]]}),
    "not numbers": replay({"embeddings": [["0.5"], [None]]}),
    "out of range": replay({"embeddings": [[1e300], [1]]}),
    "far too long": replay(b" " * 2**21),
}


async def test_a_large_batch_is_spread_and_keeps_its_order(node, proxy, redis_url):
    rig = await proxy(await node(NOMIC), await node(NOMIC), redis=redis_url)
    given = texts(300)
    reply = await post(rig, given, "/v1/embeddings")
    data = reply.json()["data"]
    assert [(item["index"], item["embedding"]) for item in data] == [*enumerate(vectors(given, NOMIC))]
    shares = {name: len(inputs(each)) for name, each in zip("ab", rig.nodes, strict=True)}
    assert sum(shares.values()) == 300
    assert min(shares.values()) > 0

    whole = await until(lambda: _trace(rig, reply))
    pieces = [trace for trace in await rig.traces() if trace["batch"].get("part_of") == whole["id"]]
    assert whole["batch"] == {"inputs": 300, "pieces": len(pieces), "by_node": shares}
    tokens = sum(piece["observations"]["prompt_tokens"] for piece in pieces)
    assert whole["observations"]["prompt_tokens"] == reply.json()["usage"]["prompt_tokens"] == tokens
    metrics = (await rig.http.get("/metrics")).text
    assert f'lmedge_embedding_inputs_total{{node="b",tag="{NOMIC.name}"}} {shares["b"]}.0' in metrics
    assert f'kind="embedding",node="{whole["node"]}",outcome="ok",tag="{NOMIC.name}"}} 1.0' in metrics


async def _trace(rig, reply):
    return next((trace for trace in await rig.traces() if trace["id"] == reply.headers["x-request-id"]), None)


async def test_embeddings_and_chats_do_not_wait_for_each_other(node, proxy, redis_url):
    rig = await proxy(await node("llama3.2:3b", NARROW), redis=redis_url)
    async with occupied(rig):
        assert (await post(rig)).status_code == 200
    task, hold = await held(rig.node, post(rig))
    assert (await rig.chat()).choices[0].message.content
    await rig.until_status(lambda status: status["nodes"][0]["embedding"], running=0, embeddings_running=1)
    hold.release()
    assert (await task).status_code == 200


async def test_two_proxies_on_one_redis_share_the_lane(redis_server, node, proxy):
    standin, redis = await node(NARROW), f"redis://127.0.0.1:{redis_server.port}"
    one, two = await proxy(standin, redis=redis), await proxy(standin, redis=redis)
    first, hold = await held(standin, post(one, "first"))
    second = asyncio.ensure_future(post(two, "second"))
    await one.until_status(embeddings_waiting=1, embeddings_running=1)
    assert inputs(standin) == ["first"]
    hold.release()
    assert [reply.status_code for reply in await asyncio.gather(first, second)] == [200, 200]


async def test_a_query_waits_for_one_piece_of_a_batch_and_no_more(node, proxy):
    rig = await proxy(await node(NARROW))
    batch, hold = await held(rig.node, post(rig, texts(1_200)))
    await rig.until_status(embeddings_waiting=16)
    query = asyncio.ensure_future(post(rig, "query"))
    await rig.until_status(embeddings_waiting=17)
    hold.release()
    await query
    assert rig.node.embedding_requests[1]["input"] == ["query"]
    assert (await batch).json()["embeddings"] == vectors(texts(1_200))


@pytest.mark.usefixtures("steady_clock")
async def test_waiting_is_limited_but_not_behind_a_requests_own_pieces(node, proxy):
    rig = await proxy(await node(NARROW), routing={"max_wait_s": 0.3}, limits={"waiting": 4})
    batch, hold = await held(rig.node, post(rig, texts(200)))
    late = await asyncio.gather(*(post(rig, path="/v1/embeddings") for _ in range(12)))
    assert {(reply.status_code, reply.json()["error"]["code"]) for reply in late} == {
        (503, "wait_exceeded"), (429, "buffer_full"),
    }  # fmt: skip
    hold.release()
    assert (await batch).json()["embeddings"] == vectors(texts(200))


async def test_a_client_that_leaves_frees_the_lane(node, proxy):
    rig = await proxy(await node(NARROW))
    batch, _ = await held(rig.node, post(rig, texts(200)))
    batch.cancel()
    await rig.until_status(embeddings_waiting=0, embeddings_running=0)
    assert (await post(rig)).status_code == 200
    assert len(rig.node.embedding_requests) == 2


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.usefixtures("steady_clock")
async def test_a_failed_piece_is_tried_elsewhere(node, proxy, fault):
    timeouts = {"first_token_s": 0.2, "unmeasured_s": 0.1} if fault == "silence" else {}
    rig = await proxy(await node(NARROW), await node(NARROW), timeouts=timeouts)
    rig.node.pending_embeddings.append(FAULTS[fault])
    reply = await post(rig, ["a", "b"])
    assert (reply.json()["embeddings"], reply.headers["x-lmedge-node"]) == (vectors("ab"), "b")
    assert (await until(lambda: _trace(rig, reply)))["retried"][0]["node"] == "a"
    if fault in ("runner died", "connection cut", "not JSON"):
        assert (await rig.status())["nodes"][0]["benched"]


async def test_a_node_that_keeps_failing_gives_502_without_quoting_the_text(node, proxy):
    rig = await proxy(await node(NARROW))
    rig.node.pending_embeddings.extend([Fault("status", message="choked on my very private words")] * 9)
    reply = await post(rig, "my very private words")
    assert reply.status_code == 502
    assert "private" not in reply.text


async def test_dimensions_are_cut_here_for_a_node_that_ignores_them(node, proxy):
    rig = await proxy(await node(NARROW))
    rig.node.pending_embeddings.append(replay({"embeddings": [[0.3, 0.4, 0.866]]}))
    assert (await post(rig, dimensions=2)).json()["embeddings"][0] == pytest.approx([0.6, 0.8])


async def test_a_batch_whose_vectors_would_not_fit_is_refused_early(node, proxy):
    rig = await proxy(await node(NOMIC), limits={"buffer_mb": 1})
    reply = await post(rig, texts(5_000))
    assert (reply.status_code, "limits.buffer_mb" in reply.text) == (400, True)
    assert len(inputs(rig.node)) < 500


async def test_other_weights_are_never_used_not_even_after_a_restart(node, tmp_path, caplog):
    first, other = await node(NARROW, device=replace(INSTANT, prefill_rate=500)), await node(OTHER_WEIGHTS)
    async with running_rig(tmp_path, [first, other], {}) as rig:
        reply = (await post(rig, texts(40))).json()
        assert reply["embeddings"] == vectors(texts(40))
        assert "Nodes disagree" in reply["lmedge"]["notes"][0]
        assert (await post(rig, lmedge={"node": "b"})).status_code == 400
        await first.stop()
        assert (await post(rig)).status_code == 503
    assert caplog.text.count("Nodes disagree") == 1
    async with running_rig(tmp_path, [first, other], {}) as rig:
        assert (await post(rig)).status_code == 503
    assert not other.embedding_requests


@asynccontextmanager
async def served(tmp_path, standin, **more):
    settings = Settings((NodeSettings(standin.url, "a"),), port=0, data_dir=str(tmp_path), **more)
    async with serving(settings) as server:
        yield server


async def test_a_reload_gives_waiting_pieces_to_a_new_node(node, tmp_path):
    old, new = await node(NARROW), await node(NARROW)
    async with served(tmp_path, old) as server, httpx.AsyncClient(base_url=server.url, trust_env=False) as http:
        batch, hold = await held(old, post(Rig(server.url, [], None, http), texts(200)))
        await apply_settings(server.proxy, changed(server.proxy.settings, nodes=(NodeSettings(new.url, "b"),)))
        await until(lambda: len(inputs(old)) + len(inputs(new)) == 200)
        hold.release()
        assert (await batch).json()["embeddings"] == vectors(texts(200))
    assert len(old.embedding_requests) == 1


async def test_a_batch_that_outlasts_the_drain_is_told_so(node, tmp_path):
    standin = await node(NARROW)
    async with httpx.AsyncClient(trust_env=False) as http:
        async with served(tmp_path, standin, timeouts=Timeouts(drain_s=0)) as server:
            body = {"model": NARROW.name, "input": texts(200)}
            batch, _ = await held(standin, http.post(f"{server.url}/v1/embeddings", json=body))
        assert (await batch).json()["error"]["code"] == "shutting_down"
    assert not any(server.proxy.embeddings.scheduler.backlog.running)
