"""Fast nodes that hold a scenario's tags, and LMEdge in front of them."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import aiohttp
import msgspec

from lmedge_config.schema import LearningSettings, Limits, NodeSettings, RegistrySettings, Routing, Settings
from lmedge_lab import devices
from lmedge_lab.benchmarks.deployment import BenchmarkError, serving
from lmedge_lab.benchmarks.overhead.canned import Listings
from lmedge_lab.benchmarks.overhead.client import Client, Endpoint
from lmedge_lab.benchmarks.processes import allow_open_files, failure, running
from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.evaluation.synthetic import synthetic_traces
from lmedge_lab.simulation.scenario import Machine
from lmedge_lab.standin import StandIn
from lmedge_proxy.registry.store import TraceStore

_PATIENCE_S = 120.0


@dataclass(frozen=True)
class Sizes:
    requests: int
    seconds: float
    concurrency: int
    training_traces: int
    scale: float

    def scaled(self, count: int) -> int:
        return max(round(count * self.scale), 1)


@dataclass(frozen=True)
class Stage:
    client: Client
    direct: Endpoint
    nodes: tuple[NodeSettings, ...]
    folder: Path
    trained: bool

    @property
    def data_dir(self) -> Path:
        return self.folder / "data"

    def new_folder(self) -> Path:
        return Path(mkdtemp(dir=self.folder))

    def settings(self, slots: int | None = None) -> Settings:
        """Retraining and probes are off: they run now and then, and are no cost of a request."""
        return Settings(
            tuple(msgspec.structs.replace(node, slots=slots or node.slots) for node in self.nodes),
            port=0,
            data_dir=str(self.data_dir),
            routing=Routing(max_context=1_048_576),
            registry=RegistrySettings(max_traces=100_000_000),
            learning=LearningSettings(retrain_traces=0, probe_s=0),
            limits=Limits(waiting=1_000_000),
        )

    @contextlib.asynccontextmanager
    async def lmedge(self, slots: int | None = None) -> AsyncIterator[Endpoint]:
        began = time.perf_counter()
        async with serving(self.settings(slots), self.new_folder()) as server:
            endpoint = Endpoint("LMEdge", server.url, "auto", server.process.pid, time.perf_counter() - began)
            await self.until_all_is_on(endpoint)
            yield endpoint

    async def until_all_is_on(self, endpoint: Endpoint) -> None:
        end = time.perf_counter() + _PATIENCE_S
        while time.perf_counter() < end:
            status = await self.client.status(endpoint)
            if all(node["tags"] for node in status["nodes"]) and (status["trained"] or not self.trained):
                return
            await asyncio.sleep(0.2)
        raise BenchmarkError(f"{endpoint.name} did not list every node, or did not load its trained predictors")


@contextlib.asynccontextmanager
async def staged(machines: Sequence[Machine], training_traces: int, connections: int = 0) -> AsyncIterator[Stage]:
    allow_open_files(1_024 + 4 * len(machines) + connections)
    listings = {tags: await _listings(tags) for tags in {machine.tags for machine in machines}}
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        file, log = folder / "listings.json", folder / "upstream.log"
        file.write_bytes(msgspec.json.encode([listings[machine.tags] for machine in machines]))
        command = (sys.executable, "-m", f"{__package__}.upstream", str(file))
        upstream = await stack.enter_async_context(running(command, log, piped=True))
        assert upstream.stdout
        urls = [f"http://127.0.0.1:{int(port)}" for port in (await upstream.stdout.readline()).split()]
        if not urls:
            raise failure("the upstream", log)
        timeout = aiohttp.ClientTimeout(sock_read=_PATIENCE_S)
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=timeout)
        client = Client(await stack.enter_async_context(session), urls[0])
        nodes = tuple(NodeSettings(url, m.name, m.settings.slots) for url, m in zip(urls, machines, strict=True))
        direct = Endpoint("no proxy", urls[0], _chat_tags(machines[0])[0])
        stage = Stage(client, direct, nodes, folder, trained=bool(training_traces))
        if training_traces:
            await _train(stage, machines, training_traces)
        yield stage


def _chat_tags(machine: Machine) -> list[str]:
    return [tag.name for tag in machine.tags if "completion" in tag.capabilities]


async def _listings(tags: tuple[SimulatedTag, ...]) -> Listings:
    """Taken from the full stand-in, which is held to the recordings."""
    async with StandIn(devices.INSTANT, tags) as node, aiohttp.ClientSession(node.url) as session:

        async def read(path: str, body: dict[str, str] | None = None) -> msgspec.Raw:
            async with session.request("POST" if body else "GET", path, json=body, raise_for_status=True) as reply:
                return msgspec.Raw(await reply.read())

        listed = {entry["name"]: entry for entry in msgspec.json.decode(await read("/api/tags"))["models"]}
        shown = {name: await read("/api/show", {"model": name}) for name in listed}
        return Listings(await read("/api/version"), listed, shown)


async def _train(stage: Stage, machines: Sequence[Machine], rows: int) -> None:
    with contextlib.closing(TraceStore(stage.data_dir)) as store:
        store.add(synthetic_traces({m.name: _chat_tags(m) for m in machines}, rows, prompts=max(rows // 5, 1)))
    log = stage.folder / "train.log"
    async with running((sys.executable, "-m", "lmedge", "train", "--data-dir", str(stage.data_dir)), log) as training:
        if await training.wait():
            raise failure("lmedge train", log)
