"""Gauges that are read at scrape time, so that they cannot drift from the truth."""

from collections import Counter as Tally
from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from lmedge_proxy.registry.recorder import Recorder
from lmedge_router.buffer.interface import Queue
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.cluster import Cluster


class LiveState(Collector):
    def __init__(
        self,
        cluster: Cluster,
        scheduler: Queue,
        embeddings: Queue,
        recorder: Recorder,
        dropped_lines: Callable[[], int],
    ) -> None:
        self._cluster = cluster
        self._scheduler = scheduler
        self._embeddings = embeddings
        self._recorder = recorder
        self._dropped_lines = dropped_lines

    def collect(self) -> Iterator[Metric]:
        waiting, running = self._scheduler.backlog
        streams = Tally(placement.node for placement in running)
        up = GaugeMetricFamily("lmedge_node_up", "Whether the node answers.", labels=["node"])
        slots = GaugeMetricFamily("lmedge_node_slots", "Generations that the node may run at once.", labels=["node"])
        busy = GaugeMetricFamily("lmedge_node_slots_busy", "Generations running on the node.", labels=["node"])
        benched = GaugeMetricFamily(
            "lmedge_node_benched", "Whether the node is out of use after a failure.", labels=["node"]
        )
        embedding = GaugeMetricFamily("lmedge_node_embedding", "Whether the node is embedding.", labels=["node"])
        pieces = self._embeddings.backlog
        pieces_running = Tally(placement.node for placement in pieces.running)
        for name, node in self._cluster.nodes.items():
            embedding.add_metric([name], pieces_running[name])
            benched.add_metric([name], bool(node.breaker.reason(WHOLE_NODE)))
            up.add_metric([name], node.healthy)
            slots.add_metric([name], node.slots)
            busy.add_metric([name], streams[name])
        yield from (up, slots, busy, benched, embedding, *self._candidates())
        yield GaugeMetricFamily("lmedge_embedding_queue_depth", "Pieces of batches waiting.", len(pieces.waiting))
        yield GaugeMetricFamily("lmedge_queue_depth", "Tickets waiting in the epoch buffer.", len(waiting))
        buffer_up = not (self._scheduler.buffer.fault or self._embeddings.buffer.fault)
        yield GaugeMetricFamily("lmedge_buffer_up", "Whether the epoch buffer works.", buffer_up)
        yield GaugeMetricFamily("lmedge_replicas", "Processes that share the buffer.", self._scheduler.buffer.replicas)
        yield GaugeMetricFamily("lmedge_registry_up", "Whether traces can be written.", not self._recorder.fault)
        yield GaugeMetricFamily("lmedge_traces_pending", "Traces not yet written.", self._recorder.pending)
        yield CounterMetricFamily("lmedge_traces_dropped", "Traces that could not be kept.", self._recorder.dropped)
        yield CounterMetricFamily("lmedge_log_lines_dropped", "Lines that could not be written.", self._dropped_lines())

    def _candidates(self) -> tuple[Metric, Metric]:
        labels = ["tag", "node"]
        resident = GaugeMetricFamily("lmedge_model_resident", "1 for each loaded model.", labels=labels)
        speed = GaugeMetricFamily("lmedge_decode_tokens_per_second", "The measured pace of one stream.", labels=labels)
        for name, node in self._cluster.nodes.items():
            for tag in node.tags.values():
                if (loaded := node.resident.get(tag.weights)) and loaded.tag == tag.key:
                    resident.add_metric([tag.name, name], 1)
                if node.speed.decode.knows(tag):
                    speed.add_metric([tag.name, name], node.speed.rates(tag).decode_tokens_s)
        return resident, speed
