"""The opt-in answer cache. It is kept in memory only, since answers stay out of storage."""

import hashlib
import time
from collections import OrderedDict
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from lmedge_predictors.request import ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy.events import Event
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.tool_calls import with_new_id
from lmedge_router.state.cluster import Cluster

# What an event takes in memory beyond its text.
_EVENT_BYTES = 120
# A larger prompt is not cached, since hashing it would pause every other stream.
_LARGEST_PROMPT_BYTES = 1e6


class _Entry(NamedTuple):
    events: list[Event]
    tag: Tag
    size_bytes: int
    expires_at: float


class AnswerCache:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()
        self._size_bytes = 0

    def clear(self) -> None:
        self._entries.clear()
        self._size_bytes = 0

    def key(self, job: Job) -> bytes | None:
        """None for a request that must be generated: only one at temperature 0 has one right answer."""
        request, enabled = job.request, self._cluster.settings.cache.enabled
        if not enabled or request.options.get("temperature") != 0 or request.preferences.profiling:
            return None
        if request.load_only or job.features.prompt_bytes > _LARGEST_PROMPT_BYTES:
            return None
        request = replace(request, preferences=replace(request.preferences, user=None, conversation=None))
        return hashlib.sha256(msgspec.json.encode((job.owner, job.client.models, request))).digest()

    def get(self, key: bytes) -> list[Event] | None:
        if (entry := self._entries.get(key)) is None:
            return None
        installed = (node.tags.get(entry.tag.key) for node in self._cluster.nodes.values())
        if time.monotonic() > entry.expires_at or all(not tag or tag.digest != entry.tag.digest for tag in installed):
            self._remove(key)
            return None
        self._entries.move_to_end(key)
        # A client that asks twice in one conversation must not get two calls with one id.
        return [with_new_id(event) if isinstance(event, ToolCall) else event for event in entry.events]

    def put(self, key: bytes, events: list[Event], tag: Tag) -> None:
        size_bytes = len(msgspec.json.encode(events)) + _EVENT_BYTES * len(events)
        settings = self._cluster.settings.cache
        limit_bytes = settings.max_mb * 1e6
        if size_bytes > limit_bytes or not settings.enabled:
            return
        self._remove(key)
        self._entries[key] = _Entry(events, tag, size_bytes, time.monotonic() + settings.max_age_s)
        self._size_bytes += size_bytes
        while self._size_bytes > limit_bytes:
            self._remove(next(iter(self._entries)))

    def _remove(self, key: bytes) -> None:
        if entry := self._entries.pop(key, None):
            self._size_bytes -= entry.size_bytes
