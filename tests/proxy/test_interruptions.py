"""Clients that leave and nodes that fail, in every phase."""

import asyncio

import pytest

from lmedge_lab.standin import Fault, Hold
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
async def rig(node, proxy, redis_url):
    return await proxy(await node("llama3.2:3b"), redis=redis_url)


async def hold_the_slot(rig, after_lines=0, stream=False):
    hold = Hold(after_lines)
    rig.node.script(hold)
    request = asyncio.create_task(rig.post(stream=stream))
    await hold.reached.wait()
    return hold, request


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("after_lines", [0, 3])
async def test_a_client_that_leaves_frees_its_node(rig, stream, after_lines):
    _, request = await hold_the_slot(rig, after_lines, stream)
    behind = asyncio.create_task(rig.chat())
    await rig.until_status(waiting=1)
    request.cancel()
    assert (await behind).choices[0].finish_reason == "stop"
    assert (rig.node.cancelled, rig.node.peak_active) == (1, 1)
    assert [(trace["outcome"], trace["node"]) for trace in await rig.traces()] == [("ok", "a"), ("cancelled", "a")]


@pytest.mark.parametrize("stream", [False, True])
async def test_a_client_that_leaves_while_waiting_never_reaches_a_node(rig, stream):
    hold, first = await hold_the_slot(rig)
    leaving = asyncio.create_task(rig.post(stream=stream))
    await rig.until_status(waiting=1, running=1)
    leaving.cancel()
    await rig.until_status(waiting=0)
    hold.release()
    await first
    assert len(rig.node.requests) == 1
    [trace] = await rig.traces(outcome="cancelled")
    assert trace["node"] is None
    assert trace["observations"]["wait_s"] > 0


async def test_a_client_that_leaves_while_sending_is_traced(rig):
    _, writer = await asyncio.open_connection(*rig.url.removeprefix("http://").split(":"))
    writer.write(b"POST /v1/chat/completions HTTP/1.1\r\nhost: localhost\r\ncontent-length: 99\r\n\r\n{")
    writer.close()
    assert [trace["outcome"] for trace in await until(rig.traces)] == ["cancelled"]


async def test_tokens_reach_the_client_as_they_come(rig):
    hold = Hold(after_lines=1)
    rig.node.script(hold)
    stream = await rig.chat(stream=True)
    await anext(stream)
    assert (await anext(stream)).choices[0].delta.content
    hold.release()
    assert [chunk async for chunk in stream][-1].choices[0].finish_reason == "stop"


@pytest.mark.parametrize("kind", ["error_line", "silent_end", "disconnect", "garbage", "endless_line"])
async def test_a_broken_answer_never_looks_complete(rig, kind):
    rig.node.script(Fault(kind, after_lines=3), Fault(kind, after_lines=3))
    *chunks, last = await rig.events()
    assert last["error"]["type"] == "server_error"
    assert {chunk["choices"][0]["finish_reason"] for chunk in chunks} == {None}
    again, undisturbed = [(await rig.chat()).choices[0].message.content for _ in range(2)]
    assert again == undisturbed
    assert [(t["outcome"], len(t["retried"])) for t in await rig.traces()] == [("ok", 0), ("ok", 1), ("error", 0)]


async def test_a_failure_before_the_first_token_has_its_own_status(rig):
    rig.node.script(Fault("status", message="llama-server process has terminated: out of memory"))
    reply = await rig.post(stream=True)
    assert (reply.status_code, reply.headers["x-lmedge-node"]) == (502, "a")
    assert "out of memory" in reply.json()["error"]["message"]


async def test_a_lost_connection_is_tried_again_but_not_for_ever(rig):
    rig.node.script(Fault("disconnect"))
    assert (await rig.post()).status_code == 200
    rig.node.script(*[Fault("disconnect")] * 9)
    assert (await rig.post()).status_code == 502
    assert [len(trace["retried"]) for trace in await rig.traces()] == [3, 1]


async def test_a_request_goes_elsewhere_when_its_node_or_tag_has_just_gone(node, proxy):
    rig = await proxy(*[await node("llama3.2:3b") for _ in range(3)], discovery_s=600)
    await rig.nodes[0].stop()
    rig.nodes[1].uninstall("llama3.2:3b")
    assert (await rig.chat()).lmedge["node"] == "c"
    assert [failure["node"] for failure in (await rig.traces())[0]["retried"]] == ["a", "b"]


async def test_waiting_requests_are_told_when_their_last_node_goes(rig):
    _, first = await hold_the_slot(rig)
    waiting = asyncio.create_task(rig.post())
    await rig.until_status(waiting=1)
    await rig.node.stop()
    for reply in await asyncio.gather(first, waiting):
        assert (reply.status_code, reply.json()["error"]["code"]) == (503, "no_node")


async def test_a_wait_has_a_limit(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), routing={"max_wait_s": 0.3})
    hold, first = await hold_the_slot(rig)
    reply = await rig.post(stream=True)
    assert (reply.status_code, reply.json()["error"]["code"], reply.headers["retry-after"]) == (
        503,
        "wait_exceeded",
        "1",
    )
    hold.release()
    assert (await first).status_code == 200
