import asyncio
import json
import socket
import sys

import pytest

from lmedge_config.schema import Settings
from lmedge_lab.standin import Replay
from lmedge_proxy.api.bodies.intake import Intake
from lmedge_proxy.api.sockets.unread import unread_bytes
from tests.queueing import held
from tests.rig import until, user
from tests.wire.raw import get, head, post

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what a socket has not yet sent")


@pytest.fixture
async def rig(watch, node, proxy):
    return await proxy(await node("llama3.2:3b", "nomic-embed-text:latest"))


def long_answer(rig, lines, *headers, stream=False):
    line = json.dumps({"message": {"content": "x" * 100_000}}).encode() + b"\n"
    rig.node.script(Replay(200, {}, [*[line] * lines, b'{"done":true}\n']))
    return post(*headers, body=json.dumps({"model": "llama3.2:3b", "messages": user("Hi"), "stream": stream}).encode())


async def behind(connect, rig, watch, request):
    """A client that has asked and not read. The kernel holds little of its reply."""
    client = await connect(rig)
    side = await watch.server_side(client)
    side.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**14)
    await client.send(request)
    await until(lambda: side.flow.write_paused)
    return client, side


async def read_a_little(client, side):
    before = unread_bytes(side.transport)
    while unread_bytes(side.transport) == before:
        assert await client.receive()
        await asyncio.sleep(0)


@pytest.mark.parametrize("before", [b"", get()])
async def test_a_head_that_never_ends_is_closed_however_it_drips(rig, connect, watch, before):
    client = await connect(rig, before + b"GET /healthz HTTP/1.1\r\nx: ")
    side = await watch.server_side(client, lambda side: side.in_request and not side.is_answering)
    await until(lambda: not unread_bytes(side.transport))
    for _ in range(60):
        watch.pass_s(1)
        side.data_received(b"x")
    assert not side.transport.is_closing()
    watch.pass_s(2)
    assert (await client.rest()).count(b"HTTP/1.1") == bool(before)


async def test_silence_is_ended_but_not_between_requests_or_while_an_answer_is_made(rig, connect, watch):
    silent, kept = await connect(rig), await connect(rig, get())
    refused_early = await connect(rig, head("Content-Length: 9", line="POST /nowhere") + b"{")
    assert [(await client.reply())[0] for client in (kept, refused_early)] == [200, 404]
    answer, hold = await held(rig.node, rig.chat())
    kept_side = await watch.server_side(kept, lambda side: not unread_bytes(side.transport))
    await watch.server_side(refused_early, lambda side: not unread_bytes(side.transport))
    watch.pass_s(62)
    assert (await silent.rest(), await refused_early.rest(), kept_side.transport.is_closing()) == (b"", b"", False)
    watch.pass_s(15)
    assert await kept.rest() == b""
    hold.release()
    assert (await answer).choices[0].finish_reason


@pytest.mark.parametrize("afterwards", ["keep-alive", "close"])
async def test_a_reply_that_is_never_read_is_let_go(rig, connect, watch, afterwards):
    client, side = await behind(connect, rig, watch, long_answer(rig, 10, f"Connection: {afterwards}"))
    watch.pass_s(60)
    assert side.transport.get_write_buffer_size()
    # A late acknowledgement looks like reading, and starts the count again.
    await until(lambda: watch.pass_s(2) or not side.transport.get_write_buffer_size())
    assert len(await client.rest()) < 500_000


@linux_only
async def test_so_is_one_that_only_the_kernel_holds(rig, connect, watch):
    client = await connect(rig, get("/metrics") * 20)
    side = await watch.server_side(client, lambda side: side.cycle and not side.is_answering)
    await until(lambda: watch.pass_s(2) or side not in side.connections)
    # The reset has thrown away what an ordinary close would still deliver.
    assert (await client.rest()).count(b"HTTP/1.1 200") < 20


async def test_a_slow_reader_of_a_whole_reply_is_never_cut(rig, connect, watch):
    texts = json.dumps({"model": "nomic-embed-text", "input": ["tide"] * 100}).encode()
    for request in (long_answer(rig, 10), post(body=texts, path="/v1/embeddings")):
        client, side = await behind(connect, rig, watch, request)
        for _ in range(5):
            watch.pass_s(50)
            await read_a_little(client, side)
        assert not side.transport.is_closing()


async def test_a_stream_may_hold_its_node_back_only_so_long_in_all(rig, connect, watch):
    client, side = await behind(connect, rig, watch, long_answer(rig, 30, stream=True))
    for seconds, is_cut in ((25, False), (25, False), (12, True)):
        await read_a_little(client, side)
        await until(lambda: side.flow.write_paused)
        watch.pass_s(seconds)
        assert side.transport.is_closing() == is_cut


async def test_a_suspension_of_the_server_is_not_held_against_an_upload(monkeypatch):
    loop, arrived = asyncio.get_running_loop(), asyncio.Queue()
    now = loop.time()
    monkeypatch.setattr(loop, "time", lambda: now)

    async def take():
        async with Intake().taken(arrived.get, {}, Settings(), bytes) as body:
            return body

    taking = asyncio.create_task(take())
    for more in (True, False):
        for _ in range(5):
            await asyncio.sleep(0)
        now += 3_600
        for _ in range(5):
            await asyncio.sleep(0)
        arrived.put_nowait({"type": "http.request", "body": b"x", "more_body": more})
    assert await taking == b"xx"
