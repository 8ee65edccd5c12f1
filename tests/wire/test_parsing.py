import json

import pytest

from tests.rig import until
from tests.wire.raw import CHAT, get, head, post

JAVAS_OFFER = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
OFFERS = [JAVAS_OFFER, ("connection: upgrade", "UPGRADE: websocket"), ("Connection: Upgrade", "Upgrade: TLS/1.3, x")]


@pytest.fixture
async def rig(watch, node, proxy):
    return await proxy(await node("llama3.2:3b"))


def chunked(*headers, trailer=b""):
    chunks = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in (CHAT[:9], CHAT[9:]))
    return head(*headers, "Transfer-Encoding: chunked") + chunks + b"0\r\n" + trailer + b"\r\n"


async def test_an_offer_to_upgrade_is_answered_over_http_1_however_it_arrives(rig, connect, watch, caplog):
    client = await connect(rig)
    server_side = await watch.server_side(client)
    for offer in OFFERS:
        for request in (post(*offer), chunked(*offer)):
            await client.send(request)
            assert (await client.reply())[0] == 200
            # Handed over directly, since the kernel would join the bytes again.
            for byte in request:
                server_side.data_received(bytes([byte]))
            assert (await client.reply())[0] == 200
    await client.send(get("/healthz", *JAVAS_OFFER) + post(*JAVAS_OFFER) + chunked(*JAVAS_OFFER))
    await client.send(post("Connection: Upgrade, close", "Upgrade: h2c") + b"more")
    assert [(await client.reply())[0] for _ in range(4)] == [200] * 4
    assert await client.rest() == b""
    assert [sent["messages"][0]["content"] for sent in rig.node.requests] == ["When is high tide?"] * 15
    assert not [record for record in caplog.records if record.name.startswith("uvicorn")]


async def test_an_offer_may_wait_for_leave_to_send_its_body(rig, connect):
    client = await connect(rig, post(*JAVAS_OFFER, "Expect: 100-continue").removesuffix(CHAT))
    await client.receive()
    await client.send(CHAT + get("/healthz", "Connection: close"))
    assert (await client.rest()).startswith(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200")


async def test_a_tunnel_is_refused(rig, connect):
    for target, status in (("localhost:1", b"400"), ("/healthz", b"405")):
        client = await connect(rig, head(line=f"CONNECT {target}") + b"anything")
        assert (await client.rest())[9:12] == status


async def test_too_large_a_head_gets_431_even_while_it_is_still_being_sent(rig, connect):
    heads = [
        get("/healthz", "Cookie: " + "x" * 66_000),
        get("/healthz", "Cookie: " + "x" * 5_000_000),
        get("/healthz", *["a:"] * 500_000),
        get("/" + "x" * 2_000_000),
        b"GET /healthz HTTP/1.1\r\n" + b"x" * 1_000_000,
        b"\r\n" * 500_000,
    ]
    for data in heads:
        client = await connect(rig, data)
        status, body = await client.reply()
        assert (status, json.loads(body)["error"]["code"], await client.rest()) == (431, "headers_too_large", b"")
    assert f'reason="headers_too_large"}} {len(heads)}' in (await rig.http.get("/metrics")).text
    ollamas = await rig.http.get("/api/tags", headers={"cookie": "x" * 70_000})
    assert (ollamas.json(), "x-request-id" in ollamas.headers) == (
        {"error": "The request's URL and headers are over 64 KiB."},
        True,
    )


async def test_the_limit_is_on_each_head_and_not_on_bodies(rig, connect):
    client = await connect(rig)
    for _ in range(3):
        await client.send(post("Cookie: " + "x" * 60_000, body=CHAT + b" " * 300_000))
        assert (await client.reply())[0] == 200


async def test_trailers_are_bounded_too(rig, connect, watch):
    client = await connect(rig, chunked().removesuffix(b"\r\n") + b"x: ")
    server_side = await watch.server_side(client, lambda side: side.is_answering)
    await client.send(b"x" * 66_000)
    await until(server_side.transport.is_closing)


async def test_a_flood_of_pipelined_requests_is_answered_only_so_far(rig, connect):
    client = await connect(rig, get() * 300)
    assert (await client.rest()).count(b"HTTP/1.1 200") == 101
