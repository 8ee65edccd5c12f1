"""What goes wrong on LMEdge's own machine, a shortage or a pause, is not held against a node."""

import asyncio
import errno
import os
import socket

import aiohttp
import pytest

from lmedge_config.schema import NodeSettings, Settings
from lmedge_proxy.backends import pauses
from lmedge_proxy.backends.shortages import shortage
from lmedge_proxy.lifecycle import retries
from lmedge_proxy.monitoring.fetching import Unreadable, fetch
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from tests.queueing import held
from tests.rig import until

TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"


def failing(number, calls=None):
    def fail(*_, **__):
        if calls is not None:
            calls.append(number)
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.EMFILE, errno.ENOBUFS, errno.EADDRNOTAVAIL])
async def test_a_shortage_takes_no_node_out(node, proxy, monkeypatch, number):
    monkeypatch.setattr(retries, "_PAUSE_S", 0)
    rig, calls = await proxy(await node(TAG, EMBEDDER), discovery_s=0.02), []
    with monkeypatch.context() as short:
        short.setattr(aiohttp.TCPConnector, "connect", failing(number, calls))
        await until(lambda: len(calls) >= 3)
        embedding = rig.http.post("/v1/embeddings", json={"model": EMBEDDER, "input": "Hello"})
        for reply in (await rig.post(), await embedding):
            assert (reply.status_code, reply.json()["error"]["code"]) == (503, "local_failure")
        [listed] = (await rig.status())["nodes"]
        assert (listed["fault"], listed["benched"]) == (None, None)
    assert (await rig.post()).status_code == 200


@pytest.mark.parametrize(
    ("error", "is_local"),
    [
        (OSError(errno.ENFILE, ""), True),
        (MemoryError(), True),
        (RuntimeError("can't start new thread"), True),
        (OSError(f"Multiple exceptions: [Errno {errno.EMFILE}] a, [Errno {errno.ENOMEM}] b"), True),
        (OSError(f"Multiple exceptions: [Errno {errno.EADDRNOTAVAIL}] a, [Errno {errno.ECONNREFUSED}] b"), False),
        (socket.gaierror(socket.EAI_NONAME, ""), False),
    ],
)
def test_which_errors_are_local(error, is_local):
    assert bool(shortage(error)) == is_local


async def test_a_resolver_without_descriptors_removes_no_node(monkeypatch):
    def no_such_name(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    dns, settings = DnsNodes(), Settings(nodes=(NodeSettings("http://127.0.0.1:1", "a", dns=True),))
    before = await dns.resolved(settings)
    with monkeypatch.context() as short:
        short.setattr(socket, "getaddrinfo", no_such_name)
        short.setattr(socket, "socket", failing(errno.EMFILE))
        assert (await dns.resolved(settings)).nodes == before.nodes != ()
    assert "LMEdge has run out of file descriptors" in dns.faults[0]


async def test_monitoring_names_the_shortage(monkeypatch):
    monkeypatch.setattr(aiohttp.TCPConnector, "connect", failing(errno.EMFILE))
    async with aiohttp.ClientSession() as client:
        with pytest.raises(Unreadable, match="LMEdge has run out"):
            await fetch(client, "http://127.0.0.1:1/metrics")


@pytest.fixture
def suspend(monkeypatch):
    """Moves the clock on by an hour between two turns of the event loop, and waits for the next tick."""
    real_s, tick, ticked, lost_s = pauses._clock_s, pauses.Stopwatch._tick, [], []
    monkeypatch.setattr(pauses, "_clock_s", lambda: real_s() + sum(lost_s))
    monkeypatch.setattr(pauses.Stopwatch, "_tick", lambda self: (tick(self), ticked.append(self.paused_s)))

    async def for_an_hour():
        lost_s.append(3_600)
        await until(lambda: any(paused_s > 3_000 for paused_s in ticked))

    return for_an_hour


@pytest.mark.parametrize("after_lines", [0, 2])
async def test_an_answer_completes_after_a_pause_which_teaches_nothing(node, proxy, suspend, after_lines):
    rig = await proxy(await node(TAG), timeouts={"unmeasured_s": 1}, discovery_s=600)
    task, hold = await held(rig.node, rig.events(), after_lines)
    await suspend()
    hold.release()
    assert ((await task)[-1], len(rig.node.requests)) == ("[DONE]", 1)
    [listed] = (await rig.status())["nodes"]
    assert (listed["benched"], listed["decode_gb_s"]) == (None, None)


async def test_a_connection_lost_during_a_pause_opens_no_breaker(node, proxy, suspend):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=600)
    task, _ = await held(rig.node, rig.chat())
    await suspend()
    for request in list(rig.node.inside.values()):
        request.transport.abort()
    assert (await task).lmedge["node"] == "b"
    assert (await rig.status())["nodes"][0]["benched"] is None


async def test_a_polls_limit_stands_still_during_a_pause_and_still_ends(suspend):
    async with pauses.awake_timeout(5):
        await suspend()
    with pytest.raises(TimeoutError):
        async with pauses.awake_timeout(0.01):
            await asyncio.Event().wait()
