"""Gives a renamed node its history. A name that is out of use belongs to the node that now has its URL."""

import asyncio
import contextlib
import logging
import time
from functools import partial

from lmedge_config.addresses import redacted
from lmedge_config.loading import default_name
from lmedge_proxy.registry import node_names
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import RegistryError
from lmedge_router.state.cluster import Cluster

logger = logging.getLogger(__name__)

_LOOK_S = 0.25
# A request that was under way during a reload leaves its trace later, under the former name.
_SWEEP_S = 30.0


class Renames:
    def __init__(self, cluster: Cluster, recorder: Recorder) -> None:
        self._cluster, self._recorder = cluster, recorder
        self._looked_at: object = None  # the nodes
        self._names: dict[str, str] = {}  # by former name
        self._unrecorded: dict[str, str] = {}  # URLs, by name
        self._is_due = False

    def current(self, name: str) -> str:
        return name if name in self._cluster.nodes else self._names.get(name, name)

    async def look(self) -> None:
        """Finds the former names. It only reads, so that the speeds need not wait for the traces to be rewritten."""
        if (nodes := self._cluster.nodes) is self._looked_at:
            return
        urls = {name: redacted(node.settings.url) for name, node in nodes.items()}
        recorded, name_at = await self._recorder.read(node_names.recorded_urls), {url: n for n, url in urls.items()}
        # A registry from before URLs were recorded still tells of a node that had its default name.
        known = {default_name(url): url for url in urls.values()} | recorded
        self._names = {former: name_at[url] for former, url in known.items() if former not in urls and url in name_at}
        self._unrecorded = {name: url for name, url in urls.items() if recorded.get(name) != url}
        self._looked_at, self._is_due = nodes, True

    async def run(self) -> None:
        sweep_at = 0.0
        while True:
            with contextlib.suppress(RegistryError):
                if not self._recorder.fault:
                    await self.look()
                    if self._is_due or time.monotonic() >= sweep_at:
                        sweep_at = time.monotonic() + _SWEEP_S
                        await self._rewrite()
            await asyncio.sleep(_LOOK_S)

    async def _rewrite(self) -> None:
        read, nodes = self._recorder.read, self._looked_at
        if self._unrecorded:
            await read(partial(node_names.record_urls, urls=self._unrecorded))
        if self._is_due and self._names:
            formers = self._names.keys() & await read(node_names.names_with_history)
        else:
            formers = await read(lambda store: {name for name in self._names if node_names.has_traces(store, name)})
        for former in formers:
            name = self.current(former)
            logger.info("Node %s was called %s, and takes over its traces", name, former)
            while self._cluster.nodes is nodes and await read(
                partial(node_names.rename_some, former=former, name=name)
            ):
                pass
        if self._looked_at is nodes:
            self._unrecorded, self._is_due = {}, False
