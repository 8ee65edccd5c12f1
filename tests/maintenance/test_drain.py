"""A drained node finishes what it runs, and gets nothing new."""

import pytest

from tests.queueing import held, queued
from tests.rig import until

TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"


async def order(rig, action, name="a", **options):
    return await rig.http.post(f"/lmedge/v1/nodes/{name}/{action}", **options)


async def drained(rig):
    return [node["name"] for node in (await rig.status())["nodes"] if node["drained"]]


@pytest.mark.parametrize("policy", ["lmedge", "least-connections", "random"])
async def test_a_running_answer_finishes_and_new_ones_go_elsewhere(node, proxy, policy):
    a, b = await node(TAG, EMBEDDER), await node(TAG, EMBEDDER)
    rig = await proxy(a, b, routing={"policy": policy}, discovery_s=0.01)
    running, hold = await held(a, rig.chunks(extra_headers={"x-lmedge-node": "a"}))
    reply = (await order(rig, "drain")).json()
    assert (reply["drained"], reply["running"], reply["healthy"]) == (True, 1, True)
    hold.release()
    assert (await running)[-1].choices[0].finish_reason == "stop"

    for _ in range(5):
        assert (await rig.post(model="auto")).headers["x-lmedge-node"] == "b"
        assert (await rig.post("/v1/embeddings", model=EMBEDDER, input="Hi")).headers["x-lmedge-node"] == "b"
    assert (await rig.traces())[1]["placement"]["ruled_out"] == {"drained": 1}
    assert 'lmedge_node_drained{node="a"} 1.0' in (await rig.http.get("/metrics")).text

    assert (await order(rig, "resume")).json()["drained"] is False
    assert (await rig.post(headers={"x-lmedge-node": "a"})).status_code == 200


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/api/chat", "/v1/embeddings"])
async def test_a_tag_held_only_there_gets_a_503_that_says_so(node, proxy, path):
    rig = await proxy(await node(TAG, EMBEDDER), await node("gemma2:2b"))
    await order(rig, "drain")
    reply = await rig.post(path, **({"model": EMBEDDER, "input": "Hi"} if "embed" in path else {}))
    assert (reply.status_code, "drained" in reply.text, "retry-after" in reply.headers) == (503, True, True)
    assert TAG in [model["id"] for model in (await rig.get("/v1/models"))["data"]]


async def test_a_request_that_waits_for_the_node_is_told_at_once(node, proxy):
    rig = await proxy(await node(TAG))
    running, hold = await held(rig.node, rig.post())
    [waiting] = await queued(rig, rig.post())
    await order(rig, "drain")
    assert "drained" in (await waiting).json()["error"]["message"]
    # A replica that was not ready would be cut off from the admin who is to resume its node.
    assert (await rig.http.get("/readyz")).status_code == 200
    hold.release()
    assert (await running).status_code == 200


async def test_it_outlasts_a_restart_a_new_name_and_the_nodes_absence(node, started):
    a, b = await node(TAG), await node("gemma2:2b")
    async with started(a, b) as rig:
        await order(rig, "drain")
    await a.stop()
    async with started((a, {"name": "attic"}), b) as rig:
        assert await drained(rig) == ["attic"]
        for model in (TAG, "auto/llama3.2"):
            reply = await rig.post(model=model)
            assert (reply.status_code, "attic, which is drained" in reply.text) == (503, True)
        assert (await rig.post("/api/pull")).json() == {"status": "success"}
        await order(rig, "resume", "attic")
    async with started((a, {"name": "attic"}), b) as rig:
        assert await drained(rig) == []


async def test_replicas_agree_whenever_they_started(node, replica):
    nodes = await node(TAG), await node(TAG)
    first, second = await replica("one", *nodes), await replica("two", *nodes)
    await order(first, "drain")
    await second.until_status(lambda status: status["nodes"][0]["drained"])
    late = await replica("three", *nodes)
    await late.until_status(lambda status: status["nodes"][0]["drained"])
    await order(late, "resume")
    for each in (first, second):
        await each.until_status(lambda status: not status["nodes"][0]["drained"])


async def test_names_and_rights(node, proxy):
    keys = [{"name": "me", "key": "mine", "admin": True}, {"name": "kid", "key": "theirs"}]
    rig = await proxy((await node(TAG), {"name": "edge.example/öl lama"}), keys=keys)
    assert (await order(rig, "drain", headers={"x-api-key": "theirs"})).status_code == 403
    rig.http.headers["x-api-key"] = "mine"
    error = (await order(rig, "drain", "edge.example")).json()["error"]
    assert (error["code"], "Did you mean 'edge.example/öl lama'?" in error["message"]) == ("node_not_found", True)
    assert (await order(rig, "pause", "edge.example/öl lama")).status_code == 404
    assert (await order(rig, "drain", "edge.example%2Föl lama")).json()["drained"]


async def test_a_drain_that_cannot_be_saved_holds_and_says_so(node, proxy, tmp_path):
    rig = await proxy(await node(TAG))
    (in_the_way := tmp_path / "data/drained_nodes.json").mkdir(parents=True)
    assert "in force, but a restart would lose it" in (await order(rig, "drain")).json()["error"]["message"]
    assert await drained(rig) == ["a"]
    in_the_way.rmdir()
    await until(in_the_way.is_file)


async def test_a_drain_that_the_other_replicas_cannot_hear_of_says_so(node, replica, redis_server):
    ollama = await node(TAG)
    first, second = await replica("one", ollama), await replica("two", ollama)
    await first.until_status(replicas=2)
    redis_server.stop()
    assert (await order(first, "drain")).json()["error"]["code"] == "not_shared"
    redis_server.start()
    await second.until_status(lambda status: status["nodes"][0]["drained"])


async def test_a_drain_stays_with_its_machine_when_another_takes_its_name(node, started):
    old, new = await node(TAG), await node(TAG)
    async with started(old) as rig:
        await order(rig, "drain")
    async with started(new, old) as rig:
        assert await drained(rig) == ["b"]
    async with started(new) as rig:
        # With its URL gone, the name is all that there is to go by: the machine may have a new address.
        assert await drained(rig) == ["a"]
