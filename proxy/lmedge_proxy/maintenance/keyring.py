"""Issues and revokes keys in a running server."""

import asyncio
import logging
import time
from collections.abc import Iterator
from pathlib import Path

from lmedge_config import issued_keys
from lmedge_config.issued_keys import KeyShown, KeyWanted
from lmedge_config.schema import Settings
from lmedge_proxy.maintenance.shared_records import SharedRecords
from lmedge_router.state.cluster import Cluster

logger = logging.getLogger(__name__)


class Keyring:
    """The issued keys join the settings' own in `cluster.settings.keys`, so nothing else need tell them apart."""

    def __init__(self, cluster: Cluster, data_dir: Path) -> None:
        self._cluster = cluster
        self._changing = asyncio.Lock()
        self.shared = SharedRecords(issued_keys.key_file(data_dir), self._enforce)
        # This raises if the file cannot be read, since a server without its keys would let everyone in.
        for name, record in issued_keys.stored_keys(data_dir).items():
            self.shared.adopt(name, record)

    @property
    def faults(self) -> Iterator[str]:
        for key in issued_keys.listed_keys(self._cluster.settings):
            if (record := self.shared.records.get(key.name)) and record.sha256:
                yield f"The issued key {key.name!r} does not work, since the settings have one of that name. Revoke it."

    def added_to(self, settings: Settings) -> Settings:
        return issued_keys.with_issued(settings, self.shared.records)

    async def add(self, wanted: KeyWanted) -> KeyShown:
        async with self._changing:
            await self.shared.sync()
            earlier = self.shared.records.get(wanted.name)
            shown, record = issued_keys.issue(wanted, self._cluster.settings.keys, earlier, time.time())
            await self.shared.put(wanted.name, record, even_if_unsaved=False)
        logger.info("Issued the %s %r", "admin key" if wanted.admin else "key", wanted.name)
        return shown

    async def revoke(self, name: str) -> None:
        async with self._changing:
            await self.shared.sync()
            record = issued_keys.revoke(name, self._cluster.settings.keys, self.shared.records.get(name), time.time())
            await self.shared.put(name, record, even_if_unsaved=True)
        logger.info("Revoked the key %r", name)

    def _enforce(self) -> None:
        self._cluster.settings = self.added_to(self._cluster.settings)
