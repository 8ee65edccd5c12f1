"""The readings as metrics. One that is unknown has no sample."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_proxy.status import resource_status
from lmedge_router.state.cluster import Cluster

_GAUGES = {
    "cpu_free": ("cpu_free_ratio", "The idle share of the node's CPU."),
    "gpu_free": ("gpu_free_ratio", "The idle share of the node's GPUs."),
    "memory_free_bytes": ("memory_free_bytes", "The node's free system memory."),
    "network_bytes_s": ("network_bytes_per_second", "What the node receives and sends."),
    "bandwidth_bytes_s": ("bandwidth_bytes_per_second", "The speed of the link to the node, as set or estimated."),
}


class ResourceGauges(Collector):
    def __init__(self, cluster: Cluster, monitor: Monitor) -> None:
        self._cluster, self._monitor = cluster, monitor

    def collect(self) -> Iterator[GaugeMetricFamily]:
        statuses = {name: resource_status(node) for name, node in self._cluster.nodes.items()}
        for field, (name, meaning) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"lmedge_node_{name}", meaning, labels=["node"])
            for node, status in statuses.items():
                if (value := getattr(status, field)) is not None:
                    gauge.add_metric([node], value)
            yield gauge
        if self._monitor.configured and self._monitor.has_read:
            up = not self._monitor.faults
            yield GaugeMetricFamily("lmedge_monitoring_up", "Whether the last round of readings had no fault.", up)
