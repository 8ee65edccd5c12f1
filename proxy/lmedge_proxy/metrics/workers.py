"""The metrics of all the workers on one port, as any of them tells them.

Counters and histograms are in files that each worker maps, and are added up. What is true of the cluster is the
same in every worker, and comes from the one that answers. What is true of one process is copied to the files.
"""

import asyncio
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from prometheus_client import Counter, Gauge, Metric, values
from prometheus_client.multiprocess import MultiProcessCollector

from lmedge_proxy.metrics.requests import Metrics

_COPY_S = 0.5
_GAUGES: dict[str, Literal["livemin", "livesum"]] = {
    "lmedge_buffer_up": "livemin",
    "lmedge_registry_up": "livemin",
    "lmedge_traces_pending": "livesum",
    "lmedge_process_resident_memory_bytes": "livesum",
    "lmedge_process_virtual_memory_bytes": "livesum",
    "lmedge_process_open_fds": "livesum",
    "lmedge_process_max_fds": "livesum",
    "lmedge_process_start_time_seconds": "livemin",
}
_COUNTERS = ("lmedge_traces_dropped", "lmedge_log_lines_dropped", "lmedge_process_cpu_seconds")
# A series cannot be taken out of a file. Past this many departed nodes, new ones share their entry's series.
_MOST_DEPARTED = 2_000


class WorkerMetrics(Metrics):
    """There can be one in a process, since the library keeps its mode in a global."""

    def __init__(self, folder: Path, number: int) -> None:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(folder)
        # By number and not by pid, so that a worker goes on from its predecessor's counts, in the same files.
        values.ValueClass = values.MultiProcessValue(lambda: number)  # type: ignore[no-untyped-call]
        super().__init__()
        self._files = MultiProcessCollector(None, str(folder))  # type: ignore[no-untyped-call]
        self._gauges: dict[str, Gauge] = {}
        self._counters: dict[str, tuple[Counter, float]] = {}
        self._departed = 0
        self._labels: dict[str, str] = {}

    async def run(self) -> None:
        while True:
            self._copy(self._own())
            await asyncio.sleep(_COPY_S)

    def collect(self) -> Iterator[Metric]:
        self._copy(own := self._own())
        try:
            summed = self._read()
        except struct.error:
            # A worker that is starting had made a file, and not yet given it a size.
            summed = self._read()
        shown = {"", *self._nodes_seen, *map(_entry_of, self._nodes_seen)}
        for family in own:
            if total := summed.pop(family.name, None):
                family.samples = [sample for sample in total.samples if sample.labels.get("node", "") in shown]
            yield family

    def _read(self) -> dict[str, Metric]:
        return {family.name: family for family in self._files.collect()}  # type: ignore[no-untyped-call]

    def _own(self) -> list[Metric]:
        return list(super().collect())

    def _copy(self, own: list[Metric]) -> None:
        for family in own:
            name, meaning = family.name, family.documentation
            if name in _GAUGES:
                if name not in self._gauges:
                    self._gauges[name] = Gauge(name, meaning, registry=None, multiprocess_mode=_GAUGES[name])
                self._gauges[name].set(family.samples[0].value)
            elif name in _COUNTERS:
                counter, copied = self._counters.get(name) or (Counter(name, meaning, registry=None), 0.0)
                counter.inc(max(family.samples[0].value - copied, 0))
                self._counters[name] = counter, family.samples[0].value

    def _node_label(self, node: str | None) -> str:
        name = super()._node_label(node)
        return self._labels.setdefault(name, name if self._departed < _MOST_DEPARTED else _entry_of(name))

    def _forget(self, node: str) -> None:
        self._departed += self._labels.pop(node, None) is not None


def _entry_of(node: str) -> str:
    return node.rpartition("/")[0] or node
