import asyncio
import json
from functools import partial

import pytest

from lmedge_config.schema import Limits, Settings
from lmedge_proxy.api.bodies.intake import Intake
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.errors import RequestError
from tests.rig import until, user

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
def upload(stack):
    """Starts a request by hand, and leaves it unfinished."""

    async def start(rig, header, data=b""):
        reader, writer = await asyncio.open_connection("127.0.0.1", rig.http.base_url.port)
        stack.callback(writer.transport.abort)
        writer.write(f"POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\n{header}\r\n\r\n".encode() + data)
        return reader, writer

    return start


async def refusal(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    return int(head.split()[1]), json.loads(await reader.readuntil(b"}}"))["error"]["message"]


async def until_answered(rig, status, **fields):
    async def reply():
        found = await rig.post(**fields)
        return found.status_code == status and found

    return await until(reply)


@pytest.mark.parametrize("setting", ["body_mb", "buffer_mb"])
async def test_a_body_over_the_limit_is_refused_before_it_ends(node, proxy, upload, setting):
    rig = await proxy(await node("llama3.2:3b"), limits={setting: 0.1})
    for header, data in (
        ("Content-Length: 100001", b""),
        ("Transfer-Encoding: chunked", b"fffff\r\n" + b" " * 100_001),
    ):
        reader, _ = await upload(rig, header, data)
        assert await refusal(reader) == (413, f"The request body is over 0.1 MB (limits.{setting}).")


async def test_only_bytes_that_arrived_hold_room_and_a_client_that_leaves_frees_it(node, proxy, upload):
    rig = await proxy(await node("llama3.2:3b"), limits={"buffer_mb": 0.1})
    _, writer = await upload(rig, "Content-Length: 100000")
    for _ in range(3):
        assert (await rig.post(padding="x" * 60_000)).status_code == 200
        assert (await rig.post(padding="x" * 60_000, n=129)).status_code == 400
    writer.write(b" " * 60_000)
    reply = await until_answered(rig, 429, padding="x" * 60_000)
    assert (reply.json()["error"]["code"], reply.headers["retry-after"]) == ("buffer_full", "5")
    assert "limits.buffer_mb" in reply.text
    assert (await rig.post()).status_code == 200
    writer.close()
    await until_answered(rig, 200, padding="x" * 99_000)


async def test_an_upload_that_stalls_or_drips_is_ended(node, proxy, upload):
    rig = await proxy(await node("llama3.2:3b"), timeouts={"slow_client_s": 0.2})
    for drip in (b"", b" "):
        reader, writer = await upload(rig, "Content-Length: 100000", b"{")
        refused = asyncio.create_task(refusal(reader))
        await until(lambda refused=refused, writer=writer, drip=drip: refused.done() or writer.write(drip))
        assert refused.result() == (408, "The request body stalled for 0.2 s (timeouts.slow_client_s).")


async def test_a_request_weighs_its_decoded_size_until_it_ends_and_large_ones_leave_room_for_small():
    intake, settings = Intake(), Settings(limits=Limits(buffer_mb=10))

    def taken(values):
        async def receive():
            fields = {"model": "auto", "messages": user("Hi"), "format": {"enum": [0] * (values - 7)}}
            return {"type": "http.request", "body": json.dumps(fields).encode()}

        return intake.taken(receive, {}, settings, partial(read_chat, headers={}))

    async with taken(80_000):
        with pytest.raises(RequestError, match="buffer_mb"):
            await taken(15_000).__aenter__()
        async with taken(9_000), taken(9_000):
            assert intake.held_bytes == 9_800_000
    assert intake.held_bytes == 0
