"""The dashboards' queries, on a real Prometheus that scrapes the proxy."""

import math
import re
import time
from dataclasses import dataclass
from string import Template

import httpx
import pytest

from lmedge_lab.standin import Fault
from tests.dashboards.shipped import BOARDS, PANELS, RULES
from tests.prometheus import running_node_exporter, running_prometheus
from tests.queueing import occupied, queued
from tests.rig import HARD, until

SMALL, LARGE = "llama3.2:1b", "llama3.2:3b"
VARIABLES = {"job": "lmedge", "node": ".*", "__rate_interval": "1m", "__range": "1h"}
SELECTOR = re.compile(r"lmedge_\w+\{[^}]*\}")


@dataclass
class Grafana:
    """Asks Prometheus as Grafana's data source does."""

    http: httpx.AsyncClient
    at: float | None = None  # of a scrape that succeeded: a later one may time out, which leaves no series

    async def ask(self, query, instant=True, **variables):
        at = self.at or time.time()
        span = {"time": at} if instant else {"start": at - 30, "end": at, "step": 0.5}
        path = "query" if instant else "query_range"
        filled = Template(query).substitute(VARIABLES | variables)
        reply = await self.http.post(f"/api/v1/{path}", data={"query": filled, **span})
        assert reply.is_success, f"{filled}: {reply.text}"
        return reply.json()["data"]["result"]

    async def shown(self, title, **variables):
        """The latest value of each series of a panel's first query, by its labels."""
        (panel,) = [panel for panel in PANELS if panel["title"] == title]
        found = await self.ask(panel["targets"][0]["expr"], **variables)
        return {" ".join(each["metric"].values()): float(each["value"][1]) for each in found}

    async def scraped(self, having="lmedge_queue_depth"):
        """Waits for a scrape that began after now. Later queries are asked as of then."""
        query = f"timestamp({having}) > {time.time()}"
        self.at = None
        found = await until(lambda: self.ask(query))
        self.at = float(found[0]["value"][1])


@pytest.fixture
def grafana(stack, tmp_path):
    async def start(rig):
        url = await stack.enter_async_context(running_prometheus(tmp_path, {"lmedge": [rig.url]}))
        started = Grafana(await stack.enter_async_context(httpx.AsyncClient(base_url=url, trust_env=False)))
        await started.scraped()
        return started

    return start


@pytest.fixture
async def monitoring(stack, tmp_path):
    """Settings for a Prometheus of its own, since the other cannot start before the proxy has a port."""
    folder = tmp_path / "monitoring"
    folder.mkdir()
    exporter = await stack.enter_async_context(running_node_exporter(folder))
    url = await stack.enter_async_context(running_prometheus(folder, {"node": [exporter]}))
    # The machine may have no GPU and no link but loopback, so other readings take their place.
    queries = {
        "gpu_free": "node_memory_MemFree_bytes / node_memory_MemTotal_bytes",
        "network_bytes_s": "sum by (instance) (rate(promhttp_metric_handler_requests_total[10s]))",
    }
    return {"prometheus": url, "interval_s": 1, "window_s": 10, "queries": queries}


async def traffic(rig):
    """Something of everything that a panel shows."""
    for prompt in ("Hello", HARD, "Write a Python function that reverses a list."):
        answer = await rig.chat(prompt, model="auto")
    await rig.http.post("/lmedge/v1/feedback", json={"id": answer.id, "correct": True})
    assert (await rig.post(model="missing:1b")).status_code == 404
    async with occupied(rig, model=LARGE):
        (waiting,) = await queued(rig, rig.chat(model=LARGE))
    await waiting
    for node in rig.nodes:
        node.script(Fault("status"))
    await rig.chat(model=SMALL)
    rig.node.script(Fault("error_line", after_lines=2))
    assert "error" in (await rig.events(model=LARGE))[-1]


def labels_used(panel, target):
    axes = [step["options"][axis] for step in panel.get("transformations", ()) for axis in ("rowField", "columnField")]
    return {*axes, *re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", ""))}


async def faults_of(grafana, panel, target):
    found = await grafana.ask(target["expr"], target["instant"])
    values = [float(value) for each in found for _, value in each.get("values") or [each["value"]]]
    if not values or not all(map(math.isfinite, values)):
        yield f"returns {values}"
    if any(set(each["metric"]) != labels_used(panel, target) for each in found):
        yield f"has series that do not fit its legend: {[each['metric'] for each in found]}"
    if found and all("none" in each["metric"].values() for each in found):
        yield "returns only its fallback"
    for selector in set(SELECTOR.findall(target["expr"])):
        if not await grafana.ask(selector):
            yield f"selects nothing with {selector}"


async def test_every_query_returns_data_under_traffic(node, proxy, monitoring, grafana):
    rig = await proxy((await node(SMALL, LARGE), {"bandwidth_mbps": 100}), await node(SMALL), monitoring=monitoring)
    grafana = await grafana(rig)

    # Before any request, what counts trouble shows 0, but only for a job that is scraped.
    for title in ("Requests", "Errors", "Nodes down", "Rejections", "Deferrals", "Retries", "Model loads"):
        assert set((await grafana.shown(title)).values()) == {0}, title
        assert await grafana.shown(title, job="other") == {}, title

    # A counter that has only ever been seen at 1 has no increase, yet its request must show.
    await rig.chat(model=LARGE)
    await grafana.scraped()
    assert await grafana.shown("Tag against node") == {f"a {LARGE}": 1}
    assert await grafana.shown("Tag against node", node="b") == {}
    assert await grafana.shown("Serving ratio") == {"": 1}

    await grafana.scraped("lmedge_node_cpu_free_ratio")
    await grafana.scraped("lmedge_node_network_bytes_per_second")
    # A rate needs a counter to be seen at two values.
    for _ in range(2):
        await traffic(rig)
        await grafana.scraped()

    faults = [
        f"{panel['title']} {fault}"
        for panel in PANELS
        for target in panel["targets"]
        async for fault in faults_of(grafana, panel, target)
    ]
    assert not faults, "\n".join(faults)

    for board in BOARDS:
        choices = {}
        for variable in board["templating"]["list"]:
            if variable["type"] == "query":
                query, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
                choices[variable["name"]] = {each["metric"][label] for each in await grafana.ask(query)}
        assert choices == {"job": {"lmedge"}, "node": {"a", "b"}}

    names = {name for rule in RULES.values() for name in re.findall(r"lmedge_\w+", rule["expr"])}
    assert [name for name in names if not await grafana.ask(name)] == []
