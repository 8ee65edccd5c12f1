"""Keeps each node's readings current, in the background. A source that fails leaves them unknown."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Sequence

from aiohttp import ClientSession

from lmedge_config.addresses import redacted
from lmedge_config.schema import NodeSettings, Settings
from lmedge_proxy.backends.transport import open_session, tls
from lmedge_proxy.monitoring.exporter import Exporter
from lmedge_proxy.monitoring.fetching import Unreadable
from lmedge_proxy.monitoring.ledger import Ledger
from lmedge_proxy.monitoring.prometheus import read_prometheus
from lmedge_proxy.monitoring.sample import Sample
from lmedge_router.buffer.interface import Queue
from lmedge_router.state.changes import Monitored
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.resources import Resources

logger = logging.getLogger(__name__)

_LOOK_S, _IDLE_LOOK_S = 0.1, 1.0


class Monitor:
    """It reads the settings afresh at each step, and so follows a reload.

    Our own use is sampled from the lanes' backlogs, which list the requests of every process on one buffer.
    """

    def __init__(self, cluster: Cluster, lanes: Sequence[Queue] = ()) -> None:
        self._cluster, self._lanes = cluster, lanes
        self._exporters: dict[tuple[str, str], Exporter] = {}
        self._ledgers: dict[str, Ledger] = defaultdict(Ledger)
        self.faults: list[str] = []
        self.has_read = False

    @property
    def configured(self) -> bool:
        settings = self._cluster.settings
        return bool(settings.monitoring.prometheus or any(node.exporter for node in settings.nodes))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            reading: asyncio.Task[None] | None = None
            read_under, due_at, looked_at = None, 0.0, time.monotonic()
            while True:
                settings, now = self._cluster.settings, time.monotonic()
                if self.configured:
                    self._note_own_use(now, now - looked_at)
                looked_at = now
                if (now >= due_at or settings is not read_under) and (reading is None or reading.done()):
                    read_under, due_at = settings, now + settings.monitoring.interval_s
                    reading = tasks.create_task(self.read())
                await asyncio.sleep(_LOOK_S if self.configured else _IDLE_LOOK_S)

    async def read(self) -> None:
        settings = self._cluster.settings
        samples: dict[str, Sample] = {}
        try:
            faults = await self._gather(settings, samples) if self.configured else []
        except Exception:
            logger.exception("Monitoring failed")
            faults = ["Monitoring failed unexpectedly. The log has the cause."]
        # After a reload, a name may stand for another machine.
        if settings is self._cluster.settings:
            self._apply(samples)
            self._report(faults)

    async def _gather(self, settings: Settings, samples: dict[str, Sample]) -> list[str]:
        wanted = [(node.name, node.exporter) for node in settings.nodes if node.exporter]
        self._exporters = {key: self._exporters.get(key) or Exporter(key[1]) for key in wanted}
        others = [node for node in settings.nodes if not node.exporter]
        faults: list[str] = []

        async def from_exporter(client: ClientSession, name: str, url: str) -> None:
            try:
                samples[name] = await self._exporters[name, url].read(client)
            except Unreadable as problem:
                faults.append(f"Monitoring: the exporter of node {name} at {redacted(url)} {problem}.")

        async def from_prometheus(client: ClientSession, nodes: Sequence[NodeSettings]) -> None:
            if settings.monitoring.prometheus and nodes:
                found, problems = await read_prometheus(client, settings.monitoring, nodes)
                samples.update(found)
                faults.extend(problems)

        async with open_session(tls(settings.monitoring.ca_file)) as client:
            await asyncio.gather(from_prometheus(client, others), *(from_exporter(client, *key) for key in wanted))
        return sorted(faults)

    def _note_own_use(self, now: float, length_s: float) -> None:
        running = defaultdict(list)
        for lane in self._lanes:
            for placement in lane.backlog.running:
                running[placement.node].append(placement)
        window_s = self._cluster.settings.monitoring.window_s
        for name, node in self._cluster.nodes.items():
            self._ledgers[name].note(node, running[name], now, length_s, window_s)

    def _apply(self, samples: dict[str, Sample]) -> None:
        cluster, now, configured = self._cluster, time.monotonic(), self.configured
        for name in self._ledgers.keys() - (cluster.nodes.keys() if configured else ()):
            del self._ledgers[name]
        # A node with no reading keeps its ledger, since the next reading may cover this time.
        unknown = Sample(window_s=cluster.settings.monitoring.window_s)
        for name, node in cluster.nodes.items():
            sample = samples.get(name, unknown)
            sharing = (other for other in samples if other != name and samples[other].targets & sample.targets)
            neighbours = [self._ledgers[other] for other in sharing]
            resources = self._ledgers[name].divide(node, sample, now, neighbours) if configured else Resources()
            cluster.apply(node, Monitored(resources), now)
        for lane in self._lanes:
            if configured and lane.backlog.waiting:
                lane.buffer.wake()

    def _report(self, faults: list[str]) -> None:
        # With no lanes nothing is being served, and the caller reports the faults.
        if self._lanes:
            for fault in set(faults).difference(self.faults):
                logger.warning("%s", fault)
            if self.faults and not faults and self.configured:
                logger.info("Monitoring is back")
        self.faults, self.has_read = faults, True
