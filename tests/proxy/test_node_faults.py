"""Whose fault a failure is, where the request goes next, and how long a node may be silent."""

import asyncio
import gc
import json
import ssl

import pytest
import trustme
from aiohttp import ClientSession, web

from lmedge_config.schema import SettingsError
from lmedge_lab.standin import Fault, Replay, listings
from lmedge_proxy.backends import lines
from lmedge_proxy.backends.ollama.errors import classify
from tests.queueing import held
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG, OTHER = "llama3.2:3b", "gemma2:2b"
BRIEF = {"first_token_s": 0.2, "token_gap_s": 0.2}


def always(node, fault, tag=None):
    node.respond = lambda asked, _: fault if tag in (None, asked) else None


@pytest.mark.parametrize(
    ("status", "text", "kind"),
    [
        (500, 'invalid format: "x"; expected "json" or a valid JSON Schema object', "BadRequest"),
        (500, 'option "temperature" must be of type float32', "BadRequest"),
        (500, "failed to process inputs: image: unknown format", "BadRequest"),
        (400, "x does not support tools", "BadRequest"),
        (400, 'do embedding request: Post "http://127.0.0.1:4/embedding": EOF', "NodeFault"),
        (500, "model runner has unexpectedly stopped", "NodeFault"),
        (500, "timed out waiting for llama-server to start", "NodeFault"),
        (503, "server busy, please try again.  maximum pending requests exceeded", "NodeFault"),
        (502, "<html>Bad Gateway</html>", "NodeFault"),
        (400, "<html>400 Bad Request</html>", "NodeFault"),
        (413, "<html>413 Request Entity Too Large</html>", "BadRequest"),
        (500, "CUDA error: the requested functionality is not supported", "NodeFault"),
        (404, "404 page not found", "NodeFault"),
        (401, "unauthorized", "NodeFault"),
        (500, "llama-server process has terminated: cudaMalloc failed: out of memory", "OutOfMemory"),
        (500, "model requires more system memory (9 GiB) than is available (3 GiB)", "OutOfMemory"),
        (500, "unable to load model: /blobs/sha256-1", "TagFault"),
        (500, "error parsing tool call: raw='{'", "BadAnswer"),
        (404, "model 'x' not found", "TagMissing"),
    ],
)
def test_whose_fault_it_is(status, text, kind):
    body = text if text.startswith("<") else json.dumps({"error": text})
    assert type(classify("a", status, body)).__name__ == kind


@pytest.mark.parametrize("stream", [False, True])
async def test_nodes_that_fail_fast_attract_no_traffic_however_many_they_are(node, proxy, stream):
    rig = await proxy(*[await node(TAG) for _ in range(7)], discovery_s=600)
    for broken in rig.nodes[:6]:
        always(broken, Fault("status"))
    assert {(await rig.post(stream=stream)).status_code for _ in range(10)} == {200}
    assert [len(each.requests) for each in rig.nodes] == [1] * 6 + [10]
    assert 'lmedge_node_benched{node="a"} 1.0' in (await rig.http.get("/metrics")).text
    assert "benched: the node failed" in (await rig.explain("Hello", TAG))["candidates"][1]["rejected"]


async def test_the_only_node_is_used_even_when_its_breaker_is_open(rig):
    rig.node.script(Fault("status"), Fault("status", status=503, message="server busy"))
    assert (await rig.post()).status_code == 200
    assert (await rig.status())["nodes"][0]["benched"] is None


@pytest.mark.parametrize("message", ["cudaMalloc failed: out of memory", "unable to load model: sha256-1"])
async def test_a_tag_that_cannot_run_is_left_out_without_its_node(node, proxy, message):
    rig = await proxy(await node(TAG, OTHER), await node(TAG), discovery_s=600)
    always(rig.node, Fault("status", message=message), TAG)
    assert [(await rig.chat(model=tag)).lmedge["node"] for tag in (TAG, OTHER, TAG)] == ["b", "a", "b"]
    listed = (await rig.status())["nodes"][0]
    assert (listed["benched"], [tag["name"] for tag in listed["tags"] if tag["benched"]]) == (None, [TAG])


@pytest.mark.parametrize(("after_lines", "stream"), [(0, True), (0, False), (3, False)])
async def test_a_request_moves_on_from_a_node_that_hangs(node, proxy, after_lines, stream):
    rig = await proxy(await node(TAG), await node(TAG), timeouts=BRIEF | {"unmeasured_s": 0.1})
    rig.node.script(Fault("hang", after_lines))
    reply = await rig.post(stream=stream)
    assert (reply.status_code, reply.headers["x-lmedge-node"]) == (200, "b")
    assert [failure["code"] for failure in (await rig.traces())[0]["retried"]] == ["node_timeout"]
    await until(lambda: rig.node.cancelled == 1)


async def test_a_stream_that_stalls_ends_with_the_name_of_the_limit(node, proxy):
    rig = await proxy(await node(TAG), timeouts=BRIEF | {"unmeasured_s": 0.1})
    rig.node.script(Fault("hang", after_lines=2))
    assert "timeouts.token_gap_s" in (await rig.events())[-1]["error"]["message"]


@pytest.mark.parametrize("line", [b"\n", b'{"message":{"content":"x"}}\n'])
async def test_an_answer_that_does_not_end_is_bounded(rig, monkeypatch, line):
    monkeypatch.setattr(lines, "MAX_LINES", 1_000)
    always(rig.node, Replay(200, {}, [line * 500] * 10))
    assert "does not end" in (await rig.post(stream=True)).text


async def test_a_node_that_accepts_and_never_answers_delays_no_model_list(node, proxy, stack):
    writers = []
    mute = await stack.enter_async_context(await asyncio.start_server(lambda _, w: writers.append(w), "127.0.0.1", 0))
    stack.callback(lambda: [writer.close() for writer in writers])
    rig = await proxy(f"http://127.0.0.1:{mute.sockets[0].getsockname()[1]}", await node(TAG))
    assert (await rig.status())["nodes"][0]["fault"] == "has not answered yet"
    assert TAG in [model.id for model in (await rig.sdk.models.list()).data]
    assert (await rig.chat()).lmedge["node"] == "b"


@pytest.fixture
async def gateway(node, stack, tmp_path):
    """HTTPS in front of a node. It wants a token, and quotes a wrong one back."""
    behind, session, authority = await node(TAG), await stack.enter_async_context(ClientSession()), trustme.CA()

    async def forward(request):
        if (given := request.headers.get("authorization")) != "Bearer open-sesame":
            return web.Response(status=500, text=f"no such token: {given}")
        async with session.request(request.method, behind.url + request.path, data=await request.read()) as reply:
            return web.Response(status=reply.status, body=await reply.read())

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    runner = web.ServerRunner(web.Server(forward), shutdown_timeout=0.1)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    return f"https://127.0.0.1:{runner.addresses[0][1]}"


@pytest.mark.parametrize(
    ("token", "ca_file", "fault"),
    [("open-sesame", "ca.pem", None), ("open-barley", "ca.pem", "no such token: ***"), ("open-sesame", None, "verify")],
)
async def test_a_node_behind_tls_and_a_token(gateway, proxy, caplog, token, ca_file, fault):
    rig = await proxy((gateway, {"headers": {"Authorization": f"Bearer {token}"}, "ca_file": ca_file}))
    reply, status = await rig.post(), await rig.status()
    assert reply.status_code == (503 if fault else 200)
    assert (fault or "") in (status["nodes"][0]["fault"] or "")
    assert token not in f"{reply.text} {status} {await rig.traces()} {caplog.text}"


@pytest.mark.parametrize(
    ("url", "more", "message"),
    [
        ("a", {"ca_file": "none.pem"}, "ca_file .*none.pem cannot be used: No such file"),
        ("a", {"ca_file": "rig.yaml"}, "holds no PEM certificate"),
        ("a", {"headers": {"X-Key": "sesame\nmore"}}, "headers.X-Key must be one line"),
        ("a", {"headers": {"Bearer sesame": "x"}}, "headers cannot hold 'Bearer'"),
        ("http://me:sesame@a", {"headers": {"Authorization": "x"}}, "not both"),
    ],
)
async def test_a_mistake_in_how_a_node_is_reached(proxy, url, more, message):
    with pytest.raises(SettingsError, match=message) as raised:
        await proxy((url, more))
    assert "sesame" not in str(raised.value)


@pytest.mark.parametrize("stream", [False, True])
async def test_a_request_gets_past_nodes_that_answer_with_nothing(node, proxy, stream):
    rig = await proxy(*[await node(TAG) for _ in range(6)], discovery_s=600)
    for broken in rig.nodes[:5]:
        always(broken, Fault("silent_end"))
    assert (await rig.post(stream=stream)).status_code == 200
    assert [len(each.requests) for each in rig.nodes] == [1] * 6


async def test_unusable_answers_open_a_tags_breaker_only_once_several_requests_have_had_them(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=600)
    always(rig.node, Fault("silent_end", after_lines=2))
    for asked in (1, 2, 3):
        assert not (await rig.status())["nodes"][0]["tags"][0]["benched"]
        assert (await rig.post(lmedge={"node": "a"})).status_code == 502
        assert len(rig.node.requests) == 4 * asked
    assert (await rig.status())["nodes"][0]["tags"][0]["benched"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("kind", ["garbage", "disconnect", "hang", "client leaves"])
@pytest.mark.parametrize("n", [1, 3])
async def test_a_failed_request_is_freed_without_the_garbage_collector(node, proxy, stack, n, kind, stream):
    """It holds a prompt and part of an answer, which may be megabytes, and a full collection is rare."""
    timeouts = BRIEF | {"unmeasured_s": 0.1} if kind == "hang" else {}
    rig = await proxy((await node(TAG), {"slots": n}), timeouts=timeouts)
    gc.collect()
    gc.disable()
    stack.callback(gc.enable)
    if kind == "client leaves":
        (await held(rig.node, rig.post(stream=stream, n=n)))[0].cancel()
    else:
        always(rig.node, Fault(kind, after_lines=2))
        await rig.post(stream=stream, n=n)
    await rig.until_status(waiting=0, running=0)
    await until(rig.traces)
    assert not [kept for kept in gc.get_objects() if type(kept).__name__ in ("ChatReader", "Call")]


async def test_a_callers_own_load_options_open_no_breaker(node, proxy):
    rig = await proxy(await node(TAG, OTHER), discovery_s=600)
    always(rig.node, Fault("status", message="cudaMalloc failed: out of memory"))
    assert (await rig.post(num_gpu=999)).status_code == 502
    assert [tag["benched"] for tag in (await rig.status())["nodes"][0]["tags"]] == [None, None]
    assert (await rig.explain("Hello", TAG))["chosen"]["model"] == TAG


async def test_a_header_quoted_in_an_error_line_is_not_passed_on(node, proxy, caplog):
    rig = await proxy((await node(TAG), {"headers": {"X-Token": "open-sesame"}}))
    always(rig.node, Fault("error_line", message="bad token open-sesame"))
    text = (await rig.post()).text
    assert "bad token ***" in text
    assert "sesame" not in f"{text} {await rig.status()} {caplog.text}"


@pytest.mark.parametrize(("failures", "went_down"), [(1, False), (2, True)])
async def test_one_failed_poll_does_not_take_a_node_down(node, proxy, monkeypatch, caplog, failures, went_down):
    serve, left = listings.serve_tags, []

    async def flaky(*arguments):
        return web.Response(status=left.pop()) if left and left[-1] else (left.clear() or await serve(*arguments))

    monkeypatch.setattr(listings, "serve_tags", flaky)
    await proxy(await node(TAG), discovery_s=0.02)
    left += [0, *[502] * failures]
    await until(lambda: not left)
    assert ("is down" in caplog.text) == went_down


@pytest.mark.parametrize(("asked", "tried"), [({}, 4), ({"format": {"type": "string"}}, 2)])
async def test_a_schema_that_may_crash_ollama_does_not_go_round_the_cluster(node, proxy, asked, tried):
    rig = await proxy(*[await node(TAG) for _ in range(4)], discovery_s=600)
    for each in rig.nodes:
        always(each, Fault("disconnect"))
    assert (await rig.post(**asked)).status_code == 502
    assert sum(bool(each.requests) for each in rig.nodes) == tried
