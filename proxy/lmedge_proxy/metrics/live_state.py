"""Gauges that are read at scrape time, so that they cannot drift from the truth."""

from collections import Counter as Tally
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from lmedge_proxy.registry.recorder import Recorder
from lmedge_router.buffer.interface import Queue
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.cluster import Cluster


@dataclass(eq=False)
class LiveState(Collector):
    cluster: Cluster
    chats: Queue
    embeddings: Queue
    recorder: Recorder
    dropped_lines: Callable[[], int]

    def collect(self) -> Iterator[Metric]:
        (waiting, running), pieces, nodes = self.chats.backlog, self.embeddings.backlog, self.cluster.nodes.items()
        tripped = {name: bool(node.breaker.reason(WHOLE_NODE)) for name, node in nodes}
        for suffix, meaning, by_node in (
            ("up", "Whether the node answers.", {name: node.healthy for name, node in nodes}),
            ("drained", "Whether an admin has drained the node.", {name: node.drained for name, node in nodes}),
            ("slots", "Generations that the node may run at once.", {name: node.slots for name, node in nodes}),
            ("slots_busy", "Generations running on the node.", Tally(placement.node for placement in running)),
            ("benched", "Whether the node is out of use after a failure.", tripped),
            ("embedding", "Whether the node is embedding.", Tally(placement.node for placement in pieces.running)),
        ):
            gauge = GaugeMetricFamily(f"lmedge_node_{suffix}", meaning, labels=["node"])
            for name, _ in nodes:
                gauge.add_metric([name], by_node[name])
            yield gauge
        yield from self._candidates()
        yield GaugeMetricFamily("lmedge_embedding_queue_depth", "Pieces of batches waiting.", len(pieces.waiting))
        yield GaugeMetricFamily("lmedge_queue_depth", "Tickets waiting in the epoch buffer.", len(waiting))
        buffer_up = not (self.chats.buffer.fault or self.embeddings.buffer.fault)
        yield GaugeMetricFamily("lmedge_buffer_up", "Whether the epoch buffer works.", buffer_up)
        yield GaugeMetricFamily("lmedge_replicas", "Processes that share the buffer.", self.chats.buffer.replicas)
        yield GaugeMetricFamily("lmedge_registry_up", "Whether traces can be written.", not self.recorder.fault)
        yield GaugeMetricFamily("lmedge_traces_pending", "Traces not yet written.", self.recorder.pending)
        yield CounterMetricFamily("lmedge_traces_dropped", "Traces that could not be kept.", self.recorder.dropped)
        yield CounterMetricFamily("lmedge_log_lines_dropped", "Lines that could not be written.", self.dropped_lines())

    def _candidates(self) -> tuple[Metric, Metric]:
        labels = ["tag", "node"]
        resident = GaugeMetricFamily("lmedge_model_resident", "1 for each loaded model.", labels=labels)
        speed = GaugeMetricFamily("lmedge_decode_tokens_per_second", "The measured pace of one stream.", labels=labels)
        for name, node in self.cluster.nodes.items():
            for tag in node.tags.values():
                if (loaded := node.resident.get(tag.weights)) and loaded.tag == tag.key:
                    resident.add_metric([tag.name, name], 1)
                if node.speed.decode.knows(tag):
                    speed.add_metric([tag.name, name], node.speed.rates(tag).decode_tokens_s)
        return resident, speed
