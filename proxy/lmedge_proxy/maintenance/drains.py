"""Which nodes an admin has taken out of use. A drained node finishes what it runs, and is given nothing new."""

import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from lmedge_config.addresses import redacted
from lmedge_config.record_files import RecordFile, time_after
from lmedge_config.schema import NodeSettings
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
        self.shared = SharedRecords(drain_file(data_dir), self.enforce)

    async def set(self, node: Node, drained: bool) -> None:
        tags = tuple(sorted(node.tags or node.drained_with))[:_MOST_TAGS] if drained else ()
        changed = time_after(self._by_node().get(node.name), time.time())
        record = DrainRecord(changed=changed, drained=drained, name=node.name, tags=tags)
        await self.shared.put(redacted(node.settings.url), record, even_if_unsaved=True)

    def enforce(self) -> None:
        """Is called when the records change, and when the nodes do."""
        records = self._by_node()
        for node in self._cluster.nodes.values():
            record = records.get(node.name)
            change = Drained(record.drained, frozenset(record.tags)) if record else Drained(False)
            if self._discovery.apply(node, change):
                logger.info("Node %s is %s", node.name, "drained" if change.drained else "resumed")

    def _by_node(self) -> dict[str, DrainRecord]:
        return records_by_node(self.shared.records, self._cluster.settings.nodes)


def drain_file(data_dir: Path) -> RecordFile[DrainRecord]:
    return RecordFile(data_dir / FILE_NAME, DrainRecord)


def records_by_node(records: Mapping[str, DrainRecord], nodes: Sequence[NodeSettings]) -> dict[str, DrainRecord]:
    """A record belongs to the node at its URL, or if there is none, to the node of its name. The latest counts."""
    name_at = {redacted(node.url): node.name for node in nodes}
    oldest_first = sorted(records.items(), key=lambda item: item[1].changed)
    return {name_at.get(url, record.name): record for url, record in oldest_first}
