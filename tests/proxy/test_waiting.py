"""Long waits, a full buffer, and clients that do not read."""

import asyncio
import json
import socket

import openai
import pytest

from lmedge_lab.standin import Fault, Replay
from tests.queueing import held, occupied, queued
from tests.rig import until, user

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
