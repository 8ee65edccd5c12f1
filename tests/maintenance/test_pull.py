"""A pull's faults and rights. `tests/live/test_maintenance.py` pulls on a real Ollama."""

import json

import pytest

from lmedge_proxy.backends.ollama import pulling
from tests.maintenance.pullers import LAYER, puller
from tests.rig import until

PULL = "/lmedge/v1/pull"


async def accounts(rig, model="tiny", **fields):
    reply = await rig.http.post(PULL, json={"model": model, "stream": False, **fields})
    return reply.status_code, [(each["state"], each["status"]) for each in reply.json()["nodes"]]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (LAYER, "hung up before the pull was complete"),
        (LAYER + b'{"error":"write /x: no space left on device"}\n', "has no room on its disk (write /x: no space"),
        (b'{"error":"pull model manifest: Get x: connection refused"}\n', "cannot reach the registry"),
        (b"<html>\n", "did not answer /api/pull as Ollama does"),
        (b"x" * 10**6, "did not answer /api/pull as Ollama does"),
    ],
    ids=range(5),
)
async def test_one_nodes_failure_is_named_and_stops_no_other(stack, proxy, reply, cause):
    status, [first, second] = await accounts(await proxy(await puller(stack, reply), await puller(stack)))
    assert (status, first[0], first[1].startswith(cause), second[0]) == (502, "failed", True, "pulled")


async def test_a_download_that_stands_still_is_ended(stack, proxy, monkeypatch):
    monkeypatch.setattr(pulling, "_STALLED_S", 0.1)
    rig = await proxy(await puller(stack, LAYER, for_ever=True))
    assert await accounts(rig) == (502, [("failed", "made no progress for 0.1 s")])


async def test_a_client_that_leaves_ends_the_download(stack, proxy):
    rig = await proxy(await puller(stack, LAYER, for_ever=True))
    async with rig.http.stream("POST", PULL, json={"model": "tiny"}) as reply:
        async for line in reply.aiter_lines():
            if json.loads(line)["nodes"][0]["completed_bytes"] == 40:
                break
    await until(lambda: rig.node.hung_up)


async def test_a_node_that_is_too_small_is_skipped_unless_it_is_named(stack, proxy):
    small, large = await puller(stack), await puller(stack)
    rig = await proxy((small, {"memory_gb": 8}), (large, {"memory_gb": 64}))
    status, [skipped, pulled] = await accounts(rig, "llama3.1:70b")
    assert (status, skipped[0], "memory_gb is 8" in skipped[1], pulled[0], small.asked) == (
        200,
        "skipped",
        True,
        "pulled",
        [],
    )
    assert (await accounts(rig, "llama3.1:405b"))[0] == 502
    assert await accounts(rig, "llama3.1:70b", nodes=["a"]) == (200, [("pulled", "has it")])
    assert (await rig.http.post(PULL, json={"model": "tiny", "nodes": ["a", "z"]})).status_code == 404
    assert len(small.asked) == 1


async def test_only_an_admin_may_pull_what_is_not_installed(node, stack, proxy):
    keys = [{"name": "me", "key": "mine", "admin": True}, {"name": "kid", "key": "theirs"}]
    rig = await proxy(await puller(stack), await node("llama3.2:3b"), keys=keys)
    rig.http.headers["x-api-key"] = "theirs"
    for path in (PULL, "/api/pull"):
        assert "An admin key is needed to pull" in (await rig.http.post(path, json={"model": "tiny"})).text
    assert (await rig.http.post("/api/pull", json={"model": "llama3.2:3b"})).json() == {"status": "success"}
    assert rig.node.asked == []
