"""SIGHUP, SIGTERM and SIGKILL, sent to a real `lmedge serve`."""

import asyncio
import contextlib
import signal
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from lmedge_lab.standin import Answer, Hold
from lmedge_proxy.registry.store import FILE_NAME, TraceStore
from tests.queueing import held, queued
from tests.rig import Rig, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def serve(lmedge, node, stack):
    async def start(**settings):
        ollama = await node("llama3.2:3b")
        Path("lmedge.yaml").write_text(yaml.safe_dump(settings))
        server = await lmedge.start("serve", "--node", ollama.url)
        http = await stack.enter_async_context(httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60))
        return server.process, Rig(server.url, [ollama], None, http)

    return start


def stored():
    with contextlib.closing(TraceStore(Path("data"), check_pages=True)) as store:
        return store.recent(999)


async def logged(text):
    await until(lambda: text in Path("server.log").read_text())


async def test_sighup_reloads_and_sigterm_tells_whatever_outlasts_the_drain(serve):
    process, rig = await serve(timeouts={"drain_s": 600})
    stream, _ = await held(rig.node, rig.events())
    [waiting] = await queued(rig, rig.post())
    process.send_signal(signal.SIGHUP)
    await logged("Reloaded the settings")
    Path("lmedge.yaml").write_text("timeouts: {drain_s: 0.2}")
    await until(lambda: Path("server.log").read_text().count("Reloaded the settings") == 2)
    reader, stalled = await asyncio.open_connection(*rig.url.removeprefix("http://").split(":"))
    stalled.write(b"POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
    await rig.until_status(running=1, waiting=1)
    process.terminate()
    first, *_, last = await stream
    assert (first["object"], last["error"]["code"]) == ("chat.completion.chunk", "shutting_down")
    refusal = await waiting
    assert (refusal.status_code, refusal.headers["retry-after"]) == (503, "2")
    assert (await reader.read()).startswith(b"HTTP/1.1 503")
    stalled.close()
    assert await process.wait() == 0
    assert [(trace["outcome"], trace["error"]["code"]) for trace in stored()] == [("error", "shutting_down")] * 3
    assert "Traceback" not in Path("server.log").read_text()


async def test_a_drain_serves_the_queue_and_takes_nothing_new_until_a_second_signal(serve):
    process, rig = await serve(timeouts={"drain_s": 600})
    running, hold = await held(rig.node, rig.post())
    waiting = await queued(rig, rig.post(), rig.post())
    rig.node.script(Answer("served"), endless := Hold())
    process.terminate()
    await logged("Finishing the requests")
    with contextlib.suppress(httpx.TransportError):
        assert (await rig.post()).json()["error"]["code"] == "shutting_down"
    hold.release()
    await endless.reached.wait()
    await next(asyncio.as_completed(waiting))
    process.send_signal(signal.SIGINT)
    assert sorted([(await reply).status_code for reply in (running, *waiting)]) == [200, 200, 503]
    assert (await process.wait(), len(rig.node.requests)) == (0, 3)
    assert [trace["outcome"] for trace in stored()].count("ok") == 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
async def test_a_full_disk_and_then_kill_9_lose_at_most_the_last_second(serve):
    import resource

    process, rig = await serve()
    clock, ended, served_s = asyncio.get_running_loop().time, {}, 0

    async def ask():
        reply = await rig.post()
        assert reply.status_code == 200
        ended[reply.headers["x-request-id"]] = served_s

    before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    log_bytes = Path("data", f"{FILE_NAME}-wal").stat().st_size
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (log_bytes, before[1]))
    await ask()
    await rig.until_status(lambda status: "free space" in "".join(status["faults"]))
    await ask()
    assert "lmedge_registry_up 0.0" in (await rig.http.get("/metrics")).text
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)
    await rig.until_status(faults=[])

    while served_s < 1.5:
        began = clock()
        await ask()
        await asyncio.sleep(0.02)
        # A round that takes longer shows that the machine paused the server, which could write nothing meanwhile.
        served_s += min(clock() - began, 0.04)
    process.kill()
    due = {request_id for request_id, at in ended.items() if at < served_s - 1}
    await process.wait()
    assert len(due) > 2
    assert due <= {trace["id"] for trace in stored()}
