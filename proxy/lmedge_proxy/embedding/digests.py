"""Which weights a name stands for. Vectors from other weights are not comparable, so the choice must not wander.

It is the digest of the first node in the settings that lists the tag, up or down. A node that has been down since
start-up has listed nothing, so the choice is also kept in a file, and told to the other replicas.

Under `tags`, the file maps each tag that has been used to its `node` and `digest`.
"""

import asyncio
import contextlib
import logging
import os
from pathlib import Path

import msgspec
from msgspec import Struct

from lmedge_proxy.messages import Chose, Tell
from lmedge_router.state.cluster import Cluster

logger = logging.getLogger(__name__)

FILE_NAME = "embedding_digests.json"
FORMAT = 1


class Source(Struct, frozen=True):
    node: str
    digest: str


class _Versioned(Struct):
    format: int


class _File(_Versioned):
    tags: dict[str, Source]


def _read(raw: bytes) -> dict[str, Source]:
    if (found := msgspec.json.decode(raw, type=_Versioned).format) > FORMAT:
        raise ValueError(f"it has format {found}, from a newer LMEdge; this one reads up to {FORMAT}")
    return msgspec.json.decode(raw, type=_File).tags


class Digests:
    def __init__(self, cluster: Cluster, data_dir: Path) -> None:
        self._cluster = cluster
        self._path = data_dir / FILE_NAME
        self._chosen: dict[str, Source] = {}
        self._warned: dict[str, str | None] = {}
        self._saving = asyncio.Lock()
        self.tell: Tell = lambda _: None
        try:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                self._chosen = _read(self._path.read_bytes())
        except (OSError, ValueError, msgspec.DecodeError, RecursionError) as error:
            logger.warning("%s cannot be read, and will be written anew: %s", self._path, error)

    async def choose(self, key: str) -> tuple[Source, str | None]:
        """Returns the weights to use for a tag that some node lists, and a note if the nodes disagree."""
        before, source = self._chosen.get(key), self._first(key)
        nodes = self._cluster.nodes.values()
        others = [node.name for node in nodes if key in node.tags and not node.holds(key, source.digest)]
        note = None
        if others:
            note = (
                f"Nodes disagree on the weights of {key}. Only those of node {source.node} are used "
                f"(digest {source.digest[:12]}), so not {', '.join(others)}."
            )
            if note != self._warned.get(key):
                has_other_servers = any(node.listing.is_of_other_server for node in nodes if key in node.tags)
                advice = (
                    "If they are the same, set nodes.models.same_as" if has_other_servers else "Pull it on every node"
                )
                logger.warning("%s %s to make them agree.", note, advice)
        self._warned[key] = note
        if source != before:
            if before and before.digest != source.digest:
                logger.warning("%s now has other weights, so its new vectors may not be comparable with the old", key)
            self.tell(Chose(key, source.node, source.digest))
            await self._keep(key, source)
        return source, note

    def announce(self) -> None:
        for key, source in self._chosen.items():
            self.tell(Chose(key, source.node, source.digest))

    async def adopt(self, key: str, source: Source) -> None:
        """Takes another replica's choice, unless ours is of an earlier node. A node's own listing overrides both."""
        order, kept = list(self._cluster.nodes), self._chosen.get(key)
        if source.node not in order or source == kept:
            return
        if kept is None or kept.node not in order[: order.index(source.node)]:
            await self._keep(key, source)

    async def _keep(self, key: str, source: Source) -> None:
        self._chosen[key] = source
        async with self._saving:
            await asyncio.to_thread(self._save, msgspec.json.encode(_File(FORMAT, self._chosen)))

    def _first(self, key: str) -> Source:
        kept = self._chosen.get(key)
        # A node that the settings join to the others follows them.
        for node in sorted(self._cluster.nodes.values(), key=lambda node: node.is_vouched_for(key)):
            if tag := node.tags.get(key):
                return Source(node.name, tag.digest)
            if kept and kept.node == node.name and not (node.healthy or node.tags):
                return kept
        raise KeyError(key)

    def _save(self, data: bytes) -> None:
        draft = self._path.with_suffix(f".{os.getpid()}.tmp")
        try:
            draft.write_bytes(data)
            draft.replace(self._path)
        except OSError as error:
            logger.warning("%s cannot be written: %s", self._path, error)
