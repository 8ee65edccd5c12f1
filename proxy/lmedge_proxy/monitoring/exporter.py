"""Reads a node exporter directly. Rates come from the difference between two readings."""

import re
import time
from collections import defaultdict
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import ClientSession
from prometheus_client.parser import text_string_to_metric_families

from lmedge_proxy.monitoring.fetching import Unreadable, fetch
from lmedge_proxy.monitoring.instances import canonical
from lmedge_proxy.monitoring.queries import VIRTUAL_DEVICES
from lmedge_proxy.monitoring.sample import Sample, reading_of

# An exporter sends a thousand lines, and the parser is slow.
_NEEDED = re.compile(
    rb'^node_(?:cpu_seconds_total\{[^}\n]*mode="idle"|memory_(?:MemAvailable|free|inactive)_bytes\b'
    rb"|network_(?:receive|transmit)_bytes_total\b).*",
    re.MULTILINE,
)
_VIRTUAL = re.compile(VIRTUAL_DEVICES)
_MOST_LINES = 4_096


class _Scrape(NamedTuple):
    at: float
    idle_s: dict[str, float]  # by core
    network_bytes: dict[str, float]  # by device
    memory_free_bytes: float | None


class Exporter:
    def __init__(self, url: str) -> None:
        self._url = url
        # One gateway may pass on several machines' metrics, each at its own path.
        self._targets = frozenset({canonical(url) + urlsplit(url).path.removesuffix("/metrics")})
        self._last: _Scrape | None = None

    async def read(self, client: ClientSession) -> Sample:
        before, self._last = self._last, None
        status, body = await fetch(client, self._url)
        if status != 200:
            raise Unreadable(f"answered {status}")
        self._last = scrape = _parsed(body, time.monotonic())
        values: dict[str, float] = {"cores": len(scrape.idle_s)} if scrape.idle_s else {}
        if scrape.memory_free_bytes is not None:
            values["memory_free_bytes"] = scrape.memory_free_bytes
        if before is None or (window_s := scrape.at - before.at) <= 0:
            return Sample(reading_of(values), targets=self._targets)
        if idle_s := _increases(before.idle_s, scrape.idle_s):
            values["cpu_free"] = sum(idle_s) / len(idle_s) / window_s
        if moved_bytes := _increases(before.network_bytes, scrape.network_bytes):
            values["network_bytes_s"] = sum(moved_bytes) / window_s
        return Sample(reading_of(values), window_s, targets=self._targets)


def _increases(before: dict[str, float], after: dict[str, float]) -> list[float]:
    """A counter that has gone back was reset, and says nothing this time."""
    return [value - before[key] for key, value in after.items() if key in before and value >= before[key]]


def _parsed(body: bytes, at: float) -> _Scrape:
    if not (lines := _NEEDED.findall(body)):
        raise Unreadable("sent none of a node exporter's metrics")
    try:
        families = list(text_string_to_metric_families(b"\n".join(lines[:_MOST_LINES]).decode()))
    except (ValueError, IndexError):
        raise Unreadable("sent metrics that cannot be parsed") from None
    idle_s, memory = {}, {}
    network_bytes: dict[str, float] = defaultdict(float)
    for sample in (sample for family in families for sample in family.samples):
        if sample.name == "node_cpu_seconds_total":
            idle_s[sample.labels.get("cpu", "")] = sample.value
        elif sample.name.startswith("node_memory_"):
            memory[sample.name] = sample.value
        elif not _VIRTUAL.fullmatch(device := sample.labels.get("device", "")):
            network_bytes[device] += sample.value
    # macOS has no figure for what is available, only its parts.
    free_bytes = memory.get("node_memory_MemAvailable_bytes", sum(memory.values()) if memory else None)
    return _Scrape(at, idle_s, network_bytes, free_bytes)
