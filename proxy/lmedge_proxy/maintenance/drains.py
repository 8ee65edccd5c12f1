"""Which nodes an admin has taken out of use. A drained node finishes what it runs, and is given nothing new."""

import logging
import time
from pathlib import Path

from lmedge_config.addresses import redacted
from lmedge_config.record_files import RecordFile, time_after
from lmedge_proxy.maintenance.shared_records import SharedRecords
from lmedge_proxy.messages import DrainRecord
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.changes import Drained
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node

logger = logging.getLogger(__name__)

FILE_NAME = "drained_nodes.json"
# A record must fit in one message between replicas.
_MOST_TAGS = 200


class Drains:
    def __init__(self, cluster: Cluster, discovery: Discovery, data_dir: Path) -> None:
        self._cluster, self._discovery = cluster, discovery
        self.shared = SharedRecords(RecordFile(data_dir / FILE_NAME, DrainRecord), self.enforce)

    async def set(self, node: Node, drained: bool) -> None:
        tags = tuple(sorted(node.tags or node.drained_with))[:_MOST_TAGS] if drained else ()
        changed = time_after(self._record_of(node), time.time())
        record = DrainRecord(changed=changed, drained=drained, url=redacted(node.settings.url), tags=tags)
        await self.shared.put(node.name, record, even_if_unsaved=True)

    def enforce(self) -> None:
        """Is called when the records change, and when the nodes do."""
        for node in self._cluster.nodes.values():
            if (record := self._record_of(node)) and self._discovery.apply(
                node, Drained(record.drained, frozenset(record.tags))
            ):
                logger.info("Node %s is %s", node.name, "drained" if record.drained else "resumed")

    def _record_of(self, node: Node) -> DrainRecord | None:
        """A node that has been renamed is known by its URL."""
        url, in_use = redacted(node.settings.url), self._cluster.nodes
        records = self.shared.records.items()
        own = (each for name, each in records if name == node.name or (each.url == url and name not in in_use))
        return max(own, key=lambda record: record.changed, default=None)
