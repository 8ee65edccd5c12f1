"""Nodes that stand for the addresses of a name. No query leaves the machine."""

import asyncio
import socket
import sys
import threading
import time
from pathlib import Path

import httpx
import pytest

from lmedge.server.reloading import apply_settings
from lmedge.server.wiring import serving
from lmedge_config.loading import load_settings
from lmedge_config.schema import SettingsError
from lmedge_proxy.metrics.requests import Metrics
from lmedge_proxy.nodes import dns_nodes
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from lmedge_proxy.registry.trace import Trace
from tests.cli.conftest import lmedge  # noqa: F401
from tests.queueing import held
from tests.rig import Rig, until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"
more_loopback = pytest.mark.skipif(sys.platform != "linux", reason="needs 127.0.0.2")


@pytest.fixture
def zone(monkeypatch):
    """Each name under .test has its addresses, the number of an error, or an event that the lookup waits for."""
    records, real = {}, socket.getaddrinfo

    def getaddrinfo(host, port, *arguments, **options):
        if not str(host).endswith(".test"):
            return real(host, port, *arguments, **options)
        if isinstance(answer := records.get(host, socket.EAI_NONAME), threading.Event):
            answer.wait()
            answer = records[host]
        if isinstance(answer, int):
            raise socket.gaierror(answer, "it failed")
        return [entry for address in answer for entry in real(address, port, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return records


def settings_with(text):
    Path("lmedge.yaml").write_text(f"port: 0\ndata_dir: data\ndiscovery_s: 0.05\n{text}")
    return load_settings(None, (), {}, {})


async def until_nodes(rig, *names):
    await rig.until_status(lambda status: [n["name"] for n in status["nodes"] if n["healthy"]] == list(names))


@more_loopback
async def test_nodes_come_and_go_without_dropping_a_stream(zone, node, proxy, redis_url):
    two = await node(TAG, host="127.0.0.2")
    three = await node(TAG, host="127.0.0.3", port=two.port)
    entry = (f"gpu.test:{two.port}", {"name": "gpu", "dns": True, "slots": 2})
    rig = await proxy(entry, discovery_s=0.05, redis=redis_url)
    assert (await rig.status())["nodes"] == []
    assert [(await rig.http.get(path)).status_code for path in ("/readyz", "/metrics", "/v1/models")] == [503, 200, 200]
    assert (await rig.post(model="auto")).json()["error"]["code"] == "no_node"

    zone["gpu.test"] = ["127.0.0.2"]
    await until_nodes(rig, "gpu/127.0.0.2")
    stream, hold = await held(two, rig.events())
    zone["gpu.test"] = ["127.0.0.3"]
    await until_nodes(rig, "gpu/127.0.0.3")
    assert (await rig.post()).status_code == 200
    assert (len(three.requests), (await rig.status())["nodes"][0]["slots"]) == (1, 2)

    zone["gpu.test"] = socket.EAI_AGAIN
    await rig.until_status(lambda status: "gpu.test cannot be looked up" in "".join(status["faults"]))
    assert (await rig.post()).status_code == 200
    del zone["gpu.test"]
    await rig.until_status(nodes=[], faults=[], ready=False)
    hold.release()
    *_, last, done = await stream
    assert (last["choices"][0]["finish_reason"], done) == ("stop", "[DONE]")


@more_loopback
async def test_they_survive_a_reload(zone, node):
    port = (await node(TAG, host="127.0.0.2")).port
    zone["gpu.test"] = ["127.0.0.2"]
    text = f"nodes: [{{url: 'gpu.test:{port}', name: gpu, dns: true}}]\n"
    async with serving(settings_with(text)) as server:
        cluster = server.proxy.dispatcher.cluster
        [before] = cluster.nodes.values()
        async with httpx.AsyncClient(base_url=server.url, trust_env=False) as http:
            await Rig(server.url, [], None, http).post()
        assert cluster.history.conversations.caches
        zone["gpu.test"] = socket.EAI_AGAIN
        await apply_settings(server.proxy, settings_with(f"{text}slots: 3"))
        assert (list(cluster.nodes.values()), before.slots) == ([before], 3)
        zone["gpu.test"] = ["127.0.0.3", "127.0.0.2"]
        await until(lambda: [node.slots for node in cluster.nodes.values()] == [3, 3])
        await apply_settings(server.proxy, settings_with(f"nodes: [{{url: '127.0.0.2:{port}', name: one}}]"))
        await asyncio.sleep(0.2)
        assert (list(cluster.nodes), cluster.history.conversations.caches) == (["one"], {})


@pytest.mark.parametrize(
    ("addresses", "others", "urls"),
    [
        (["127.0.0.10", "::1", "127.0.0.2", "127.0.0.2"], "", ["127.0.0.2:1", "127.0.0.10:1"]),
        (["::1"], "", ["[::1]:1"]),
        (["127.0.0.2", "127.0.0.3"], "'127.0.0.2:1'", ["127.0.0.3:1", "127.0.0.2:1"]),
        (["127.0.0.2"], "'127.0.0.2:2'", ["127.0.0.2:1", "127.0.0.2:2"]),
        (["127.0.0.2"], "'pod.test:1'", ["pod.test:1"]),
        (["127.0.0.2"], "'dns+http://pod.test:1'", ["127.0.0.2:1"]),
        (["127.0.0.1", "::1"], "'[::1]:1'", ["[::1]:1"]),
        (["0.0.0.0"], "", []),
    ],
)
async def test_no_server_is_counted_twice(zone, addresses, others, urls):
    zone.update({"gpu.test": addresses, "pod.test": ["127.0.0.2"]})
    found = await DnsNodes().resolved(settings_with(f"nodes: ['dns+http://gpu.test:1', {others}]"))
    assert [node.url for node in found.nodes] == [f"http://{url}" for url in urls]


async def test_a_slow_answer_is_used_when_it_comes(zone, monkeypatch):
    monkeypatch.setattr(dns_nodes, "_WAIT_S", 0.05)
    zone["gpu.test"] = answered = threading.Event()
    dns, settings = DnsNodes(), settings_with("nodes: [{url: 'me:pw@gpu.test:1/x', dns: true, exporter: gpu.test}]")
    assert ((await dns.resolved(settings)).nodes, len(dns.faults)) == ((), 1)
    zone["gpu.test"] = ["127.0.0.2"]
    answered.set()
    monkeypatch.undo()
    [found] = (await dns.resolved(settings)).nodes
    assert (found.url, found.exporter) == ("http://me:pw@127.0.0.2:1/x", "http://127.0.0.2:9100/metrics")


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ("'dns+https://gpu.test'", "dns cannot be used with https"),
        ("{url: gpu.test, dns: true, instance: [a]}", "with instance"),
        ("{url: gpu.test, dns: true, exporter: other.test}", "like gpu.test:9100"),
        ("{url: gpu.test, dns: true, name: gpu}, {url: a.test, name: gpu/1}", "gpu/1 needs another"),
    ],
)
def test_what_cannot_work_is_refused(nodes, cause):
    with pytest.raises(SettingsError, match=cause):
        settings_with(f"nodes: [{nodes}]")


def test_the_series_of_a_node_that_left_are_dropped_in_time():
    metrics = Metrics()
    for name in ("gpu/left", "gpu/stays"):
        metrics.count(Trace(name, 0, "openai", outcome="error", node=name))
    for later_s, expected in ((60, {"gpu/left", "gpu/stays"}), (3_600, {"gpu/stays"})):
        metrics.note_nodes(["gpu/stays"], time.monotonic() + later_s)
        assert {s.labels.get("node") for family in metrics.collect() for s in family.samples} - {None} == expected


async def test_check_resolves_localhost(node, lmedge):  # noqa: F811
    port = (await node(TAG)).port
    code, output = await lmedge.run("check", "--node", f"dns+http://localhost:{port}")
    assert (code, output.count(f"localhost:{port}/")) == (0, 1), output
    assert f"localhost:{port}/127.0.0.1" in output
