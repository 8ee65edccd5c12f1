"""Prometheus metrics. A label's values come from the settings or from a node, never from a client."""

from collections import Counter as Tally
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from lmedge_proxy.dispatch.lane import Lane
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.trace import Batch, Trace
from lmedge_router.bench import WHOLE_NODE
from lmedge_router.cluster import Cluster

_REQUEST_BUCKETS_S = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)
_PLAN_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()

        def seconds(name: str, meaning: str, buckets: tuple[float, ...] = _REQUEST_BUCKETS_S) -> Histogram:
            return Histogram(f"lmedge_{name}_seconds", meaning, buckets=buckets, registry=registry)

        self._requests = Counter(
            "lmedge_requests", "Requests that have ended.", ["tag", "node", "kind", "outcome"], registry=registry
        )
        self._tokens = Counter(
            "lmedge_tokens", "Tokens, as nodes counted them.", ["tag", "node", "direction"], registry=registry
        )
        self._retries = Counter(
            "lmedge_retries", "Attempts that were given up for another.", ["node", "code"], registry=registry
        )
        self._wait = seconds("wait", "Time in the epoch buffer, of answered requests.")
        self._first_token = seconds("first_token", "Time from arrival to the first token, of answered requests.")
        self._duration = seconds("request_duration", "Time from arrival to the last token, of answered requests.")
        self._embedded = Counter("lmedge_embedding_inputs", "Texts embedded.", ["tag", "node"], registry=registry)
        self._embedding_duration = seconds("embedding_duration", "Time from arrival to the last vector.")
        self.planning = seconds("plan", "Time to plan one epoch.", _PLAN_BUCKETS_S)
        self._reloads = Counter("lmedge_settings_reloads", "Reloads of the settings.", ["outcome"], registry=registry)
        self._settings_up = Gauge("lmedge_settings_up", "Whether the last reload was accepted.", registry=registry)
        self._settings_up.set(1)
        for outcome in ("ok", "refused"):
            self._reloads.labels(outcome)

    def count_reload(self, accepted: bool) -> None:
        self._reloads.labels("ok" if accepted else "refused").inc()
        self._settings_up.set(accepted)

    def count(self, trace: Trace) -> None:
        if trace.source == "embedding" and trace.batch:
            self._count_batch(trace, trace.batch)
            return
        tag, node, observed = trace.model or "", trace.node or "", trace.observations
        self._requests.labels(tag, node, trace.features.kind if trace.features else "", trace.outcome).inc()
        for failure in trace.retried:
            self._retries.labels(failure.node or "", failure.code).inc()
        if trace.outcome != "ok":
            return
        self._tokens.labels(tag, node, "prompt").inc(max(observed.prompt_tokens or 0, 0))
        self._tokens.labels(tag, node, "response").inc(max(observed.response_tokens or 0, 0))
        self._wait.observe(observed.wait_s)
        self._duration.observe(observed.total_s)
        if observed.first_token_s is not None:
            self._first_token.observe(observed.first_token_s)

    def _count_batch(self, trace: Trace, batch: Batch) -> None:
        """A request is counted once, and its work where that was done: in its pieces, if it has any."""
        tag, node, observed = trace.model or "", trace.node or "", trace.observations
        if not batch.part_of:
            self._requests.labels(tag, node, "embedding", trace.outcome).inc()
            for failure in trace.retried:
                self._retries.labels(failure.node or "", failure.code).inc()
            if trace.outcome == "ok":
                self._embedding_duration.observe(observed.total_s)
        if trace.outcome == "ok" and not batch.pieces:
            self._embedded.labels(tag, node).inc(batch.inputs)
            self._tokens.labels(tag, node, "prompt").inc(observed.prompt_tokens or 0)


class LiveState(Collector):
    """Gauges that are read at scrape time, so that they cannot drift from the truth."""

    def __init__(self, cluster: Cluster, scheduler: Lane, embeddings: Lane, recorder: Recorder) -> None:
        self._cluster = cluster
        self._scheduler = scheduler
        self._embeddings = embeddings
        self._recorder = recorder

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
            benched.add_metric([name], bool(node.bench.reason(WHOLE_NODE)))
            up.add_metric([name], node.healthy)
            slots.add_metric([name], node.slots)
            busy.add_metric([name], streams[name])
        yield from (up, slots, busy, benched, embedding)
        yield GaugeMetricFamily("lmedge_embedding_queue_depth", "Pieces of batches waiting.", len(pieces.waiting))
        yield GaugeMetricFamily("lmedge_queue_depth", "Tickets waiting in the epoch buffer.", len(waiting))
        buffer_up = not (self._scheduler.fault or self._embeddings.fault)
        yield GaugeMetricFamily("lmedge_buffer_up", "Whether the epoch buffer works.", buffer_up)
        yield GaugeMetricFamily("lmedge_registry_up", "Whether traces can be written.", not self._recorder.fault)
        yield GaugeMetricFamily("lmedge_traces_pending", "Traces not yet written.", self._recorder.pending)
        yield CounterMetricFamily("lmedge_traces_dropped", "Traces that could not be kept.", self._recorder.dropped)
