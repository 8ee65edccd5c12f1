"""What readings become in a trace and in the terminal."""

import asyncio

import pytest

from lmedge.commands.status import run_status
from lmedge.running_server import RunningServer
from lmedge_config.schema import Settings
from lmedge_proxy.monitoring.attribution import Attribution
from lmedge_proxy.registry.trace import Observations
from lmedge_router.state.changes import Monitored, Running
from lmedge_router.state.resources import Reading, Resources
from tests.builders import make_cluster, make_tag
from tests.monitoring.machines import exporting

M, N = make_tag("m", gb=2), make_tag("n")


@pytest.mark.parametrize(
    ("resident", "loaded", "free_bytes", "from_ollama", "wanted"),
    [
        ([], [M], 7e9, None, 3e9),
        ([], [M], 7e9, 2.5e9, 2.5e9),
        ([], [M], 9e9, None, None),
        ([], [M], None, None, None),
        ([], [M, N], 4e9, None, None),
        ([M], [M], 7e9, None, None),
    ],
    ids=["a load", "Ollama's figure", "less than its file", "unknown", "two loads", "no load"],
)
def test_the_fall_in_free_memory_stands_in_for_ollamas_figure(resident, loaded, free_bytes, from_ollama, wanted):
    cluster = make_cluster({"name": "a", "tags": [M, N], "resident": resident})
    node, observed = cluster.nodes["a"], Observations()
    cluster.apply(node, Monitored(Resources(Reading(memory_free_bytes=10e9))), 0)
    attribution = Attribution(node, M, observed)
    for tag in loaded:
        cluster.apply(node, Running(tag, 4_096), 0)
    cluster.apply(node, Monitored(Resources(Reading(memory_free_bytes=free_bytes))), 0)
    observed.memory_bytes = from_ollama
    attribution.finished()
    assert observed.memory_bytes == wanted


@pytest.mark.usefixtures("steady_clock")
async def test_status_has_a_line_of_readings_for_a_node_that_has_any(stack, node, proxy, capsys):
    machine = await stack.enter_async_context(exporting())
    machine.busy = lambda: 1.0
    read = (await node("llama3.2:3b"), {"exporter": machine.url, "bandwidth_mbps": 100})
    rig = await proxy(read, await node("llama3.2:3b"), monitoring={"interval_s": 0.2})
    await rig.until_status(lambda status: status["nodes"][0]["resources"]["others_cpu"] == 1)
    await asyncio.to_thread(run_status, RunningServer(Settings(), rig.url, None), False)
    [line] = [line.strip() for line in capsys.readouterr().out.splitlines() if " free" in line]
    assert line.startswith("CPU 0% free (other work takes 100%), 12.0 GB of memory free, ")
    assert line.endswith(" Mbit/s of traffic, 100.0 Mbit/s link")
