"""Requests for work pass by Litestar, and must be answered as they would be through it."""

import gc
import json
import weakref

import pytest

from tests.rig import until
from tests.wire.raw import get, post

TAG = "llama3.2:3b"
DIRECT, ROUTED = "/v1/chat/completions", "/v1/chat/completions/"


async def test_a_path_that_only_litestar_knows_gets_the_same_headers_and_a_trace(node, proxy):
    rig = await proxy(await node(TAG))
    direct, routed = [await rig.post(path, headers={"origin": "http://localhost"}) for path in (DIRECT, ROUTED)]
    assert (direct.status_code, routed.status_code) == (200, 200)
    assert list(direct.headers) == list(routed.headers)
    assert {trace["id"] for trace in await rig.traces()} == {each.headers["x-request-id"] for each in (direct, routed)}


@pytest.mark.parametrize("path", [DIRECT, ROUTED])
async def test_the_first_of_a_repeated_header_counts(node, proxy, path):
    rig = await proxy(await node(TAG), await node(TAG))
    reply = await rig.post(path, headers=[("X-LMEdge-Node", "b"), ("x-lmedge-node", "a")])
    assert reply.headers["x-lmedge-node"] == "b"


async def test_a_malformed_host_is_refused_even_with_a_key(node, proxy):
    key = {"name": "ann", "key": "ann-0123456789abcdef"}
    rig = await proxy(await node(TAG), keys=[key])
    replies = [await rig.post(headers={"host": host, "x-api-key": key["key"]}) for host in ("a/b", "a_b", "a.b")]
    assert [reply.status_code for reply in replies] == [400, 200, 200]


@pytest.mark.parametrize("stream", [False, True])
async def test_a_chat_is_freed_without_the_garbage_collector(node, proxy, connect, watch, stream):
    client = await connect(await proxy(await node(TAG)), get())
    served, cycles = await watch.server_side(client, lambda found: found.cycle), []
    body = json.dumps({"model": TAG, "messages": [{"role": "user", "content": "Hi"}], "stream": stream}).encode()
    gc.disable()
    try:
        for _ in range(2):
            earlier = weakref.ref(served.cycle)
            await client.send(post(body=body))
            await until(lambda earlier=earlier: served.cycle is not earlier() and not served.is_answering)
            cycles.append(weakref.ref(served.cycle))
        await until(lambda: cycles[0]() is None)
    finally:
        gc.enable()
