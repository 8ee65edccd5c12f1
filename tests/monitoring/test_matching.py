"""Whose series is whose, and what is said when Prometheus or a query is not as it should be."""

import base64
import logging

import pytest
from aiohttp import web

from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_router.state.cluster import Cluster
from tests.monitoring.machines import exporting
from tests.monitoring.test_sources import readings, settings_of
from tests.prometheus import WINDOW_S, running_prometheus
from tests.rig import until


async def answering(stack, reply):
    """The address of a server that answers each query with `reply(request)`."""

    async def query(request):
        return web.json_response(reply(request))

    application = web.Application()
    application.router.add_get("/api/v1/query", query)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    return f"127.0.0.1:{runner.addresses[0][1]}"


def ones(*instances):
    result = [{"metric": {"instance": instance}, "value": [0, "1"]} for instance in instances]
    return {"status": "success", "data": {"result": result}}


async def read_once(folder, node, **monitoring):
    monitor = Monitor(cluster := Cluster(settings_of(folder, node, **monitoring)))
    [reading] = await readings(cluster, monitor)
    return reading, " ".join(monitor.faults)


@pytest.mark.parametrize(
    ("typed", "scraped", "found"),
    [
        ("localhost:9100", "127.0.0.1:9100", True),
        ("127.0.0.1", "[::1]:9100", True),
        ("[::1]", "[0:0:0:0:0:0:0:1]:9100", True),
        ("FD00:0::05", "[fd00::5]:9100", True),
        ("http://pi.lan:9100/metrics", "pi.lan.:9100", True),
        ("rack/1", "rack/1", True),
        ("rack/1", "rack/2", False),
        ("localhost:9101", "127.0.0.1:9100", False),
        ("127.0.0.2", "127.0.0.1:9100", False),
    ],
)
async def test_an_instance_is_found_however_it_is_spelled(stack, tmp_path, typed, scraped, found):
    address = await answering(stack, lambda _: ones(scraped))
    reading, faults = await read_once(tmp_path, {"instance": typed}, prometheus=address)
    assert (reading.cores == 1, not faults) == (found, found)


@pytest.mark.parametrize("page", ["/graph", "/query/", "/targets", "/api/v1", "/api/v1/query"])
async def test_an_address_may_be_that_of_one_of_prometheuss_pages(stack, tmp_path, page):
    address = await answering(stack, lambda _: ones("localhost:9100"))
    reading, faults = await read_once(tmp_path, {}, prometheus=address + page)
    assert (reading.cores, faults) == (1, "")


async def test_headers_go_to_prometheus_and_a_refusal_does_not_show_them(stack, tmp_path):
    sent, headers = [], {"Authorization": "Bearer " + "s3cret" * 50, "X-Scope-OrgID": "edge"}

    def refuse(request):
        sent.append({name: request.headers[name] for name in headers})
        return {"status": "error", "error": f"expired: {request.headers['Authorization']}"}

    _, faults = await read_once(tmp_path, {}, prometheus=await answering(stack, refuse), headers=headers)
    assert sent == [headers] * 6
    assert "expired: ***" in faults
    assert "s3cret" not in faults


async def test_a_password_goes_to_prometheus_and_is_neither_shown_nor_logged(stack, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    sent, token = set(), base64.b64encode(b"me:s3cret@1").decode()

    def refuse(request):
        sent.add(request.headers["Authorization"])
        return {"status": "error", "error": f"wrong: {request.headers['Authorization']} (s3cret@1)"}

    _, faults = await read_once(tmp_path, {}, prometheus=f"me:s3cret%401@{await answering(stack, refuse)}")
    assert sent == {f"Basic {token}"}
    assert "wrong" in faults
    assert not any(secret in faults + caplog.text for secret in (token, "s3cret"))


async def test_a_target_of_two_jobs_counts_once_and_a_useless_query_is_named(stack, tmp_path):
    kinds = ("node_exporter", "cadvisor", "dcgm")
    machines = [await stack.enter_async_context(exporting(kind, dated=True)) for kind in kinds]
    machines[1].busy, urls = lambda: 0.25, [machine.url for machine in machines]
    url = await stack.enter_async_context(running_prometheus(tmp_path, {"one": urls, "two": urls}))

    async def read(machine, **monitoring):
        node = {"instance": machine.instance}
        return (await read_once(tmp_path, node, prometheus=url, window_s=WINDOW_S, **monitoring))[0]

    async def both_jobs_fill_a_window():
        jobs = {"cores": f"count by (instance) (up offset {WINDOW_S}s == 1)"}
        return [(await read(machine, queries=jobs)).cores for machine in machines] == [2, 2, 2]

    await until(both_jobs_fill_a_window)
    host, containers, gpus = [await read(machine) for machine in machines]
    assert gpus.gpu_memory_free_bytes == 2**31
    assert [host.network_bytes_s, containers.network_bytes_s] == pytest.approx([1e6, 1e6], rel=0.3)
    assert containers.cpu_free == pytest.approx(0.75, abs=0.1)

    for monitoring, problem in (
        ({"queries": {"cores": "sum(up)"}}, "cores with no label instance"),
        ({"label": "nodename"}, "with no label nodename"),
        ({"queries": {"cpu_free": "avg by (instance) (up) * 80"}}, "cpu_free that is not a share from 0 to 1"),
    ):
        _, faults = await read_once(tmp_path, {"instance": machines[0].instance}, prometheus=url, **monitoring)
        assert problem in faults
