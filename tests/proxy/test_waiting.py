"""Long waits, a full buffer, and clients that do not read."""

import asyncio
import gc
import json
import socket

import openai
import pytest

from lmedge_lab.standin import Fault, Replay
from lmedge_router import shortlist
from lmedge_router.costing.assessment import Assessment
from tests.builders import make_cluster, make_tag, make_ticket, running
from tests.queueing import held, occupied, queued
from tests.rig import until, user

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"
BODY = {"model": TAG, "messages": user("Hello"), "stream": True}


async def test_a_long_wait_sends_comments_that_the_sdk_skips(node, proxy):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.05})
    first, hold = await held(rig.node, rig.chat())
    stream = await rig.chat(stream=True)
    async with rig.http.stream("POST", "/v1/chat/completions", json=BODY) as reply:
        lines = (line async for line in reply.aiter_lines() if line)
        assert (reply.status_code, reply.headers["x-accel-buffering"]) == (200, "no")
        assert [await anext(lines) for _ in range(2)] == [": waiting"] * 2
        hold.release()
        assert [line async for line in lines][-1] == "data: [DONE]"
    assert "".join([c.choices[0].delta.content or "" async for c in stream]) == (await first).choices[0].message.content


async def test_a_silence_in_the_middle_of_a_stream_gets_comments_too(node, proxy):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.05})
    rig.node.script(Fault("hang", after_lines=2))
    async with rig.http.stream("POST", "/v1/chat/completions", json=BODY) as reply:
        lines = (line async for line in reply.aiter_lines() if line)
        await until(lambda: _starts(lines, "data:"))
        await until(lambda: _starts(lines, ": waiting"))


async def _starts(lines, opening):
    return (await anext(lines)).startswith(opening)


async def test_a_wait_that_ends_in_failure_after_the_headers_is_an_error_event(node, proxy):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.05}, routing={"max_wait_s": 0.4})
    async with occupied(rig):
        with pytest.raises(openai.APIError, match="max_wait_s") as raised:
            await rig.chunks()
    assert not isinstance(raised.value, openai.APIStatusError)


async def test_a_full_buffer_gives_429_which_the_sdk_waits_out(node, proxy, redis_url):
    rig = await proxy(await node(TAG), limits={"waiting": 2}, redis=redis_url)
    async with occupied(rig):
        waiting = await queued(rig, rig.chat(), rig.chat())
        reply = await rig.post(stream=True)
        assert (reply.status_code, reply.json()["error"]["code"]) == (429, "buffer_full")
        assert 1 <= int(reply.headers["retry-after"]) <= 30
        patient = rig.sdk.with_options(max_retries=9).chat.completions.create(model=TAG, messages=user("Hello"))
        waiting.append(asyncio.create_task(patient))
        await until(lambda: _has_traces(rig, 2))
    assert {reply.choices[0].finish_reason for reply in await asyncio.gather(*waiting)} == {"stop"}


async def _has_traces(rig, count):
    return len(await rig.traces()) >= count


async def test_one_users_flood_does_not_shut_another_out(node, proxy):
    rig = await proxy(await node(TAG), limits={"waiting": 10})
    async with occupied(rig):
        waiting = await queued(rig, *(rig.chat(user="flood") for _ in range(10)), rig.chat(user="other"))
        assert [(await rig.post(user=name)).status_code for name in ("flood", "third")] == [429, 429]
    assert len(await asyncio.gather(*waiting)) == 11


async def test_a_client_that_does_not_read_holds_its_node_back_and_is_dropped(node, proxy, caplog):
    rig = await proxy(await node(TAG), timeouts={"slow_client_s": 1})
    line = json.dumps({"message": {"content": "x" * 100_000}}).encode() + b"\n"
    rig.node.script(Replay(200, {}, [*[line] * 400, b'{"done":true}\n']))
    body = json.dumps(BODY).encode()
    with socket.create_connection(("127.0.0.1", int(rig.url.rpartition(":")[2]))) as client:
        client.sendall(
            b"POST /v1/chat/completions HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\n\r\n" % len(body)
        )
        client.sendall(body)
        (trace,) = await until(rig.traces)
    assert (trace["outcome"], trace["observations"]["response_bytes"] < 20e6) == ("cancelled", True)
    assert (await rig.post()).status_code == 200
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_a_deep_backlog_is_not_put_in_order_at_every_epoch(monkeypatch):
    ordered, order = [], shortlist.order
    monkeypatch.setattr(shortlist, "order", lambda *given: ordered.append(len(given[0])) or order(*given))
    view, short = make_cluster({"name": "a", "tags": [make_tag()], "gb_s": 100}).view(), shortlist.Shortlist()
    waiting = [make_ticket(str(i), answer_tokens=5_000 - i) for i in range(2_000)]
    for epoch in range(300):
        if epoch == 50:
            waiting.append(make_ticket("short newcomer", answer_tokens=1))
        assert short.of(waiting, view, 0)[0] is waiting.pop()
    assert sum(ordered) < 300 * 300


def test_a_ticket_far_back_is_found_when_its_node_comes_free():
    cluster = make_cluster(*({"name": name, "tags": [make_tag(name)], "gb_s": 100} for name in "mn"))
    last = make_ticket("last", {"n": 0.8}, answer_tokens=2_000)
    waiting, short = [*(make_ticket(str(i)) for i in range(2_000)), last], shortlist.Shortlist()
    assert last not in short.of(waiting, cluster.view(running(cluster, make_ticket("busy", {"n": 0.8}))), 0)
    assert last in short.of(waiting, cluster.view(), 0)


async def test_waiting_requests_do_not_keep_their_assessments(rig):
    """Each has several numbers for every candidate, which is megabytes in a large cluster."""

    def assessments():
        gc.collect()
        return sum(type(kept) is Assessment for kept in gc.get_objects())

    async with occupied(rig):
        before = assessments()
        tasks = await queued(rig, *(rig.chat() for _ in range(6)))
        assert assessments() <= before
    await asyncio.gather(*tasks)
