"""What only a process of its own shows: uvloop, its limit on open files, and its standard streams."""

import asyncio
import contextlib
import os
import sys
from types import SimpleNamespace

import httpx
import pytest

from lmedge_lab.benchmarks.processes import free_port
from tests.programs import program
from tests.rig import until
from tests.wire.raw import get, head, post
from tests.wire.test_parsing import JAVAS_OFFER

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses prlimit")


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4_096)
    os.set_blocking(writing, True)
    yield writing
    os.close(reading)
    os.close(writing)


@pytest.fixture
def serve(stack, node, tmp_path):
    async def start(*flags, before=(), **streams):
        port = free_port()
        flags = (*flags, "--node", (await node("llama3.2:3b")).url, "--port", str(port), "--data-dir", str(tmp_path))
        command = (*before, sys.executable, "-m", "lmedge", "serve", *flags)
        process = await asyncio.create_subprocess_exec(*command, **streams)
        stack.push_async_callback(process.wait)
        stack.callback(lambda: process.returncode is None and process.kill())
        url = f"http://127.0.0.1:{port}"
        http = await stack.enter_async_context(httpx.AsyncClient(base_url=url, trust_env=False, timeout=60))

        async def is_ready():
            with contextlib.suppress(httpx.TransportError):
                return (await http.get("/readyz")).is_success

        await until(is_ready, 60)
        return SimpleNamespace(url=url, process=process, http=http)

    return start


async def test_idle_connections_and_closed_streams_do_not_keep_a_chat_out(serve, connect):
    closing_both = ("sh", "-c", 'exec "$@" >&- 2>&-', "sh")
    server = await serve(before=(program("prlimit"), "--nofile=128", *closing_both))
    for opening in (b"", b"GET / HT", get(), head("Content-Length: 9")):
        for _ in range(150):
            await connect(server, opening)
        assert (await (await connect(server, post())).reply())[0] == 200
    _, metrics = await (await connect(server, get("/metrics"))).reply()
    assert b"\nlmedge_log_lines_dropped_total " in metrics
    assert b"\nlmedge_log_lines_dropped_total 0" not in metrics


async def test_workers_serve_and_stop_while_nobody_reads_their_output(serve, connect, full_pipe, redis_server):
    redis = f"redis://127.0.0.1:{redis_server.port}"
    server = await serve("--workers", "2", "--redis", redis, stdout=full_pipe, stderr=full_pipe)
    for _ in range(4):
        assert (await (await connect(server, post(*JAVAS_OFFER))).reply())[0] == 200
    assert "\nlmedge_log_lines_dropped_total 0" in (await server.http.get("/metrics")).text
    server.process.terminate()
    assert await server.process.wait() == 0
