import os
import time

import pytest
import yaml
from msgspec.structs import replace

from lmedge.commands.check import run_check
from lmedge.failure import CommandError
from lmedge_config.loading import load_settings
from lmedge_config.schema import Queries, SettingsError
from lmedge_lab.benchmarks.processes import free_port
from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.resources import Reading
from tests.monitoring.machines import exporting
from tests.prometheus import WINDOW_S, running_node_exporter, running_prometheus
from tests.rig import until


def settings_of(folder, *nodes, **monitoring):
    listed = [{"url": f"127.0.0.1:{free_port()}", "name": chr(97 + i), **node} for i, node in enumerate(nodes)]
    path = folder / "settings.yaml"
    path.write_text(yaml.safe_dump({"nodes": listed, "monitoring": monitoring, "data_dir": str(folder)}))
    return load_settings(path, (), {})


async def readings(cluster, monitor):
    await monitor.read()
    return [node.resources.reading for node in cluster.nodes.values()]


async def test_the_real_prometheus_gives_each_preset_and_leaves_the_doubtful_unknown(stack, tmp_path):
    enter = stack.enter_async_context
    real = await enter(running_node_exporter(tmp_path))
    cadvisor, dcgm = await enter(exporting("cadvisor", dated=True)), await enter(exporting("dcgm"))
    cadvisor.busy, dcgm.gpu_percent = lambda: 0.75, 40
    url = await enter(running_prometheus(tmp_path, {"all": [real, cadvisor.url, dcgm.url]}))
    nodes = ({}, {"instance": [cadvisor.instance, dcgm.instance]}, {"exporter": real})
    cluster = Cluster(settings := settings_of(tmp_path, *nodes, prometheus=url, window_s=WINDOW_S, stale_s=3))
    monitor = Monitor(cluster)

    async def settled():
        a, b, c = await readings(cluster, monitor)
        has_rates = a.cores == os.cpu_count() and None not in (a.cpu_free, b.cpu_free, b.gpu_free)
        return has_rates and b.network_bytes_s == pytest.approx(1e6, rel=0.05) and (a, b, c)

    by_host, containers, direct = await until(settled)
    assert monitor.faults == []
    assert by_host.memory_free_bytes == pytest.approx(direct.memory_free_bytes, rel=0.25)
    assert direct.cores == os.cpu_count()
    assert 0 <= direct.cpu_free <= 1
    assert containers.cpu_free == pytest.approx(0.25, abs=0.1)
    assert (containers.cores, containers.memory_free_bytes) == (4, 12e9)
    assert (containers.gpu_free, containers.gpu_memory_free_bytes) == (0.6, 2**31)

    def override(**queries):
        cluster.reconfigure(replace(settings, monitoring=replace(settings.monitoring, queries=Queries(**queries))))

    cores = "machine_cpu_cores"
    override(
        cpu_free=f"0 * {cores} / 0", memory_free_bytes=f"{cores} / 0", cores="absent_metric", gpu_free=f"{cores}/8"
    )

    async def scraped():
        """A pause of the machine can cost a scrape, which leaves a reading unknown until the next."""
        reading = (await readings(cluster, monitor))[1]
        return reading.gpu_free is not None and reading

    own = await until(scraped)
    assert (own.cpu_free, own.memory_free_bytes, own.cores, own.gpu_free) == (None, None, None, 0.5)
    assert monitor.faults == []

    override(cpu_free="rate(", gpu_memory_free_bytes="DCGM_FI_DEV_FB_FREE")
    dcgm.reply = 'DCGM_FI_DEV_FB_FREE{gpu="0"} 1\nDCGM_FI_DEV_FB_FREE{gpu="1"} 2\n'

    async def is_ambiguous():
        reading = (await readings(cluster, monitor))[1]
        return reading.cores and reading.gpu_memory_free_bytes is None and "several" in " ".join(monitor.faults)

    await until(is_ambiguous)
    assert cluster.nodes["b"].resources.reading.cores == 4
    assert "refused the query for cpu_free" in " ".join(monitor.faults)
    assert "several series for node b" in " ".join(monitor.faults)

    # A sample with its own date gets no mark of staleness, so Prometheus would serve it for five minutes.
    override()
    dcgm.reply = f'DCGM_FI_DEV_FB_FREE{{gpu="2"}} 3 {time.time() * 1000:.0f}\n'
    for wanted in (3 * 2**20, None):

        async def is_read(wanted=wanted):
            return (await readings(cluster, monitor))[1].gpu_memory_free_bytes == wanted

        await until(is_read)


async def test_an_idle_machine_that_was_first_scraped_just_now_does_not_look_busy(stack, tmp_path):
    machine = await stack.enter_async_context(exporting(dated=True))
    url = await stack.enter_async_context(running_prometheus(tmp_path, {"all": [machine.url]}))
    cluster = Cluster(settings_of(tmp_path, {}, prometheus=url, window_s=WINDOW_S))
    monitor = Monitor(cluster)

    async def first_rate():
        [reading] = await readings(cluster, monitor)
        return reading.cpu_free is not None and reading

    assert (await until(first_rate)).cpu_free > 0.8


@pytest.mark.parametrize(
    ("reply", "problem"),
    [
        ("<html>", "none of a node exporter's metrics"),
        ("node_memory_MemAvailable_bytes much\n", "cannot be parsed"),
        ("#" * 9 * 2**20, "more than 8 MiB"),
    ],
    ids=["a page", "not a number", "huge"],
)
async def test_an_exporter_that_goes_wrong_leaves_its_node_unknown(stack, tmp_path, reply, problem):
    machine = await stack.enter_async_context(exporting())
    cluster = Cluster(settings_of(tmp_path, {"exporter": machine.instance}))
    monitor = Monitor(cluster)
    assert await readings(cluster, monitor) == [Reading(cores=4, memory_free_bytes=12e9)]
    machine.reply = reply
    assert await readings(cluster, monitor) == [Reading()]
    assert problem in monitor.faults[0]


async def test_readings_end_when_the_settings_no_longer_name_a_source(stack, tmp_path):
    machine = await stack.enter_async_context(exporting())
    cluster = Cluster(settings_of(tmp_path, {"exporter": machine.url}, {}))
    monitor = Monitor(cluster)
    assert [reading.cores for reading in await readings(cluster, monitor)] == [4, None]
    cluster.reconfigure(settings_of(tmp_path, {}, {}, {"exporter": machine.url}))
    assert [reading.cores for reading in await readings(cluster, monitor)] == [None, None, 4]


def test_check_names_a_prometheus_that_is_down_without_its_password(tmp_path):
    with pytest.raises(CommandError, match=r"Prometheus at http://127\.0\.0\.1:\d+ cannot be reached"):
        run_check(settings_of(tmp_path, {}, prometheus=f"me:secret@127.0.0.1:{free_port()}"), None)


@pytest.mark.parametrize(
    ("node", "monitoring", "problem"),
    [
        ({"exporter": "ftp://pi"}, {}, "node a: exporter"),
        ({}, {"prometheus": "a b"}, "monitoring.prometheus"),
        ({}, {"label": "a)"}, "monitoring.label"),
        ({}, {"presets": ["jetson"]}, "node_exporter"),
    ],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, node, monitoring, problem):
    with pytest.raises(SettingsError, match=problem):
        settings_of(tmp_path, node, **monitoring)
