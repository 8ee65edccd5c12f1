import asyncio
from collections import Counter
from dataclasses import replace

import pytest

from lmedge_lab.benchmarks.processes import free_port
from lmedge_lab.devices import RTX_3060
from tests.monitoring.machines import exporting
from tests.prometheus import WINDOW_S, running_prometheus
from tests.queueing import held

TAG = "llama3.2:3b"
QUICK = replace(RTX_3060, gpu=False, decode_gb_s=800, load_gb_s=1e3, prefill_rate=1e6)


def resources(status, i=0):
    return status["nodes"][i]["resources"]


def is_busy(status, i=0):
    free = resources(status, i)["cpu_free"]
    return free is not None and free < 0.3


async def test_a_node_busy_with_someone_elses_work_loses_its_traffic_and_wins_it_back(stack, node, proxy, tmp_path):
    machines = [await stack.enter_async_context(exporting(dated=True)) for _ in range(2)]
    url = await stack.enter_async_context(running_prometheus(tmp_path, {"nodes": [m.url for m in machines]}))
    nodes = [await node(TAG, device=replace(QUICK, decode_gb_s=gb_s)) for gb_s in (300, 120)]
    pairs = [(each, {"instance": machine.instance}) for each, machine in zip(nodes, machines, strict=True)]
    rig = await proxy(*pairs, monitoring={"prometheus": url, "interval_s": 0.2, "window_s": WINDOW_S})
    for name in "ab":
        await rig.post(max_tokens=40, lmedge={"node": name})

    async def spread():
        return Counter([(await rig.post(max_tokens=8)).json()["lmedge"]["node"] for _ in range(10)])

    assert await spread() == {"a": 10}
    machines[0].busy = lambda: 1.0
    await rig.until_status(lambda status: (resources(status)["others_cpu"] or 0) > 0.95)
    assert await spread() == {"b": 10}

    pinned = (await rig.post(max_tokens=8, lmedge={"node": "a"})).json()["lmedge"]["id"]
    observed = (await rig.get(f"/lmedge/v1/traces/{pinned}"))["observations"]
    assert observed["resources"]["cpu_free"] < 0.1
    assert observed["slowdown"] > 3
    metrics = (await rig.http.get("/metrics")).text
    assert float(metrics.partition('lmedge_node_memory_free_bytes{node="a"}')[2].split()[0]) == 12e9
    assert "lmedge_monitoring_up 1.0" in metrics
    assert "lmedge_node_gpu_free_ratio{" not in metrics

    machines[0].busy = lambda: 0.0
    await rig.until_status(lambda status: resources(status)["others_cpu"] == 0)
    assert await spread() == {"a": 10}


@pytest.mark.usefixtures("steady_clock")
async def test_our_own_request_is_not_taken_for_others_work_and_its_cores_go_in_its_trace(stack, node, proxy):
    machine, ollama = await stack.enter_async_context(exporting()), await node(TAG, device=QUICK)
    machine.busy = lambda: 0.75 * ollama.active
    rig = await proxy((ollama, {"exporter": machine.url}), monitoring={"interval_s": 0.5})
    await rig.until_status(lambda status: resources(status)["cpu_free"] == 1)
    task, hold = await held(ollama, rig.post())
    await rig.until_status(is_busy)
    # The first such reading may cover time before the request.
    traffic = resources(await rig.status())["network_bytes_s"]
    await rig.until_status(lambda status: resources(status)["network_bytes_s"] != traffic)
    await rig.until_status(lambda status: is_busy(status) and resources(status)["others_cpu"] == 0)
    hold.release()
    trace = await rig.get(f"/lmedge/v1/traces/{(await task).json()['lmedge']['id']}")
    assert trace["observations"]["compute_cores"] == pytest.approx(3, abs=0.6)


async def test_serving_goes_on_while_prometheus_is_down(node, proxy):
    rig = await proxy(await node(TAG), monitoring={"prometheus": f"127.0.0.1:{free_port()}"})
    await rig.until_status(lambda status: "cannot be reached" in "".join(status["faults"]), ready=True)
    assert (await rig.post()).status_code == 200
    assert set(resources(await rig.status()).values()) == {None}
    assert "lmedge_monitoring_up 0.0" in (await rig.http.get("/metrics")).text


@pytest.mark.usefixtures("steady_clock")
async def test_a_large_upload_shows_the_speed_of_a_slow_link(stack, node, proxy):
    ollama, bytes_s = await node("gemma3:4b"), 12e6

    async def pass_on(reader, writer):
        try:
            while data := await reader.read(2**18):
                writer.write(data)
                await asyncio.sleep(len(data) / bytes_s)
        except ConnectionError:
            pass
        finally:
            writer.close()

    async def link(reader, writer):
        from_node, to_node = await asyncio.open_connection("127.0.0.1", ollama.port)
        await asyncio.gather(pass_on(reader, to_node), pass_on(from_node, writer))

    server = await asyncio.start_server(link, "127.0.0.1", 0)
    stack.callback(server.close)
    rig = await proxy(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
    await rig.post(model="gemma3:4b")
    assert resources(await rig.status())["bandwidth_bytes_s"] is None
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgoA" + "A" * 20_000_000}}
    await rig.post(model="gemma3:4b", messages=[{"role": "user", "content": [image]}])
    assert bytes_s / 5 < resources(await rig.status())["bandwidth_bytes_s"] < bytes_s * 3


@pytest.mark.parametrize("source", ["exporter", "prometheus"])
async def test_our_request_is_not_others_work_to_another_node_on_its_machine(stack, node, proxy, tmp_path, source):
    machine = await stack.enter_async_context(exporting())
    first, second = await node(TAG, device=QUICK), await node(TAG, device=QUICK)
    machine.busy, monitoring = lambda: 0.75 * first.active, {"interval_s": 0.5, "window_s": WINDOW_S}
    if source == "prometheus":
        monitoring[source] = await stack.enter_async_context(running_prometheus(tmp_path, {"all": [machine.url]}))
    named = {"exporter": machine.url} if source == "exporter" else {}
    rig = await proxy((first, named), (second, named), monitoring=monitoring)
    await rig.until_status(lambda status: (resources(status, 1)["cpu_free"] or 0) > 0.9)
    task, hold = await held(first, rig.post(lmedge={"node": "a"}))
    # The first busy reading may cover time before the request.
    await rig.until_status(lambda status: is_busy(status, 1) and resources(status, 1)["others_cpu"] == 0)
    hold.release()
    await task
