"""`--workers`, with real processes."""

import asyncio
import os
import re
import signal
import socket
import sys
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from lmedge_lab.standin import Hold
from tests.cli.conftest import lmedge  # noqa: F401
from tests.queueing import held
from tests.rig import Rig, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")


@pytest.fixture
def command(lmedge, tmp_path, monkeypatch):  # noqa: F811
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    return lmedge


@pytest.fixture
async def served(command, node, redis_server, stack):
    one = await node("llama3.2:3b")
    Path("lmedge.yaml").write_text("slots: 2")
    server = await command.start("serve", "--node", one.url, "--redis", redis_server.patient_url, "--workers", "2")
    # Each request has a connection of its own, so that any worker may get it.
    http = httpx.AsyncClient(base_url=server.url, trust_env=False, headers={"connection": "close"}, timeout=60)
    return server, Rig(server.url, [one], None, await stack.enter_async_context(http))


def workers_of(server):
    return [
        int(pid) for pid in Path(f"/proc/{server.process.pid}/task/{server.process.pid}/children").read_text().split()
    ]


def has_pending_signal(pid):
    return int(re.search(r"ShdPnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())[1], 16) != 0


def log():
    return Path("server.log").read_text()


def leftovers():
    return list(Path("tmp").glob("lmedge-*"))


async def total(rig, *names):
    families = list(text_string_to_metric_families((await rig.http.get("/metrics")).text))
    assert len({family.name for family in families}) == len(families)
    return [sum(s.value for family in families for s in family.samples if s.name == name) for name in names]


async def answer_and_count(rig):
    """A request is counted just after its last byte."""
    [before] = await total(rig, name := "lmedge_first_token_seconds_count")
    assert (await rig.post()).status_code == 200

    async def counted():
        return await total(rig, name) == [before + 1]

    await until(counted)


async def while_frozen(pid, work):
    os.kill(pid, signal.SIGSTOP)
    try:
        return await work
    finally:
        os.kill(pid, signal.SIGCONT)


async def test_metrics_add_up_and_outlive_a_worker(served):
    server, rig = served
    names = ("lmedge_requests_total", "lmedge_request_duration_seconds_count", "lmedge_node_slots", "lmedge_buffer_up")
    await rig.until_status(replicas=2)
    for pid in (pids := workers_of(server)):
        await while_frozen(pid, answer_and_count(rig))
    for pid in pids:
        assert await while_frozen(pid, total(rig, *names, "lmedge_replicas")) == [2, 2, 2, 1, 2]

    Path("lmedge.yaml").write_text("slots: 3")
    await until(lambda: log().count("Reloaded the settings") == 2)
    Path("lmedge.yaml").write_text("slots: many")
    server.process.send_signal(signal.SIGHUP)
    await until(lambda: log().count("were not reloaded") >= 2)
    [cpu_s] = await total(rig, "lmedge_process_cpu_seconds_total")
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    await until(lambda: log().count("starts again") == 2)
    await answer_and_count(rig)
    assert await total(rig, *names) == [3, 3, 3, 1]
    assert (await total(rig, "lmedge_process_cpu_seconds_total"))[0] > cpu_s

    server.process.terminate()
    assert b"Base URL" not in await server.process.stdout.read()
    assert (await server.process.wait(), leftovers(), server.banner.count("Workers:  2")) == (0, [], 1)
    assert "Traceback" not in log()


async def test_a_signal_to_every_process_counts_once(served):
    server, rig = served
    finished, hold = await held(rig.node, rig.post())
    rig.node.script(Hold())
    cut = asyncio.ensure_future(rig.post())
    await rig.until_status(running=2)
    for pid in (pids := (*workers_of(server), server.process.pid)):
        os.kill(pid, signal.SIGINT)
    await until(lambda: not any(map(has_pending_signal, pids)))
    # A signal that counted twice would cut both answers in this time. A slow machine can only make the test pass.
    await asyncio.sleep(0.5)
    hold.release()
    assert ((await finished).status_code, cut.done()) == (200, False)
    server.process.send_signal(signal.SIGINT)
    assert ((await cut).json()["error"]["code"], await server.process.wait()) == ("shutting_down", 0)


async def test_a_killed_supervisor_leaves_nothing_behind(served):
    server, rig = served
    assert leftovers()
    server.process.kill()
    # The workers hold the same pipe, so it ends when the last of them does.
    async with asyncio.timeout(60):
        await server.process.stdout.read()
    assert leftovers() == []
    with pytest.raises(httpx.ConnectError):
        await rig.status()


async def test_what_keeps_workers_from_starting_is_said_once(command, node, redis_server, monkeypatch):
    monkeypatch.setenv("LMEDGE_WORKERS", "2")
    serve, redis = ("serve", "--node", (await node()).url), f"redis://127.0.0.1:{redis_server.port}"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, status, cause in (
            (("--port", "0"), 2, "2 workers need Redis"),
            (("--port", str(taken.getsockname()[1]), "--redis", redis), 1, "Cannot listen"),
            (("--port", "0", "--redis", f"{redis}/99"), 1, "DB index"),
        ):
            code, output = await command.run(*serve, *options)
            assert (code, output.count(cause), len(output.splitlines()), leftovers()) == (status, 1, 1, []), output


async def test_one_worker_quizzes_and_yields_to_a_request_that_another_gets(command, node, redis_server, stack):
    quizzed, other = await node("llama3.2:3b"), await node("gemma2:2b")
    quizzed.script(*(holds := [Hold(), Hold()]))
    Path("lmedge.yaml").write_text("{slots: 2, learning: {idle_s: 0.2}, routing: {exclude: ['gemma*']}}")
    flags = ("--redis", redis_server.patient_url, "--workers", "2", "--auto-profile")
    server = await command.start("serve", "--node", quizzed.url, "--node", other.url, *flags)
    http = httpx.AsyncClient(base_url=server.url, trust_env=False, headers={"connection": "close"}, timeout=60)
    rig = Rig(server.url, [other], None, await stack.enter_async_context(http))
    await holds[0].reached.wait()
    # The worker that quizzes is frozen until the request is running, so that the other one gets it.
    other.script(served := Hold())
    chat = asyncio.create_task(rig.post(model="gemma2:2b"))
    await while_frozen(workers_of(server)[0], served.reached.wait())
    await until(lambda: quizzed.cancelled == 1)
    served.release()
    assert (await chat).status_code == 200
    await holds[1].reached.wait()
    assert (quizzed.peak_active, log().count("Profiling llama3.2:3b")) == (1, 1)
