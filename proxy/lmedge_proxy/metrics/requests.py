"""What became of requests."""

import time
from collections.abc import Iterable

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)

from lmedge_proxy.metrics.decisions import DecisionMetrics
from lmedge_proxy.metrics.series import Series
from lmedge_proxy.registry.trace import Trace

_REQUEST_BUCKETS_S = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)
_COMMON_REJECTIONS = ("buffer_full", "wait_exceeded", "deadline_unreachable", "no_node", "invalid_api_key")
# Long enough for the last counts of a node that has left to be scraped.
_DEPARTED_S = 900.0

# They would double the number of series.
disable_created_metrics()  # type: ignore[no-untyped-call]


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self._nodes_seen: dict[str, float] = {}

        self.decisions = DecisionMetrics(registry)
        ProcessCollector("lmedge", registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Series[Counter]:
            return Series(Counter(f"lmedge_{name}", meaning, labels, registry=registry))

        def seconds(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(f"lmedge_{name}_seconds", meaning, labels, buckets=_REQUEST_BUCKETS_S, registry=registry)

        self._requests = counter("requests", "Ended requests, one for each choice.", "tag", "node", "kind", "outcome")
        self._tokens = counter("tokens", "Tokens, as nodes counted them.", "tag", "node", "direction")
        self._retries = counter("retries", "Attempts that were given up for another.", "node", "code")
        self._wait = Series(seconds("wait", "Time in the epoch buffer, of answered requests.", "tag"))
        self._first_token = Series(
            seconds("first_token", "Time from arrival to the first token, of answered requests.", "tag")
        )
        self._duration = Series(
            seconds("request_duration", "Time from arrival to the last token, of answered requests.", "tag")
        )
        self._embedded = counter("embedding_inputs", "Texts embedded.", "tag", "node")
        self._embedding_duration = seconds("embedding_duration", "Time from arrival to the last vector.")
        self._rejections = Counter("lmedge_rejections", "Errors sent, by their code.", ["reason"], registry=registry)
        self._loads = counter("model_loads", "Answers that began with a load.", "tag", "node")
        self._load_time = counter("model_load_seconds", "Time in loading models.", "tag", "node")
        for code in _COMMON_REJECTIONS:
            self._rejections.labels(code)
        self._reloads = Counter("lmedge_settings_reloads", "Reloads of the settings.", ["outcome"], registry=registry)
        self._settings_up = Gauge(
            "lmedge_settings_up",
            "Whether the last reload was accepted.",
            registry=registry,
            multiprocess_mode="livemin",
        )
        self._settings_up.set(1)
        for outcome in ("ok", "refused"):
            self._reloads.labels(outcome)

    def collect(self) -> Iterable[Metric]:
        return self.registry.collect()

    def note_nodes(self, present: Iterable[str], now: float) -> None:
        """Drops the series of nodes that left a while ago, since addresses from DNS seldom come back."""
        self._nodes_seen.update(dict.fromkeys(present, now))
        for node in [node for node, at in self._nodes_seen.items() if node and now - at > _DEPARTED_S]:
            del self._nodes_seen[node]
            for each in (self._requests, self._tokens, self._retries, self._embedded, self._loads, self._load_time):
                each.forget(node=node)

    def _node_label(self, node: str | None) -> str:
        self._nodes_seen[node or ""] = time.monotonic()
        return node or ""

    def count_reload(self, accepted: bool) -> None:
        self._reloads.labels("ok" if accepted else "refused").inc()
        self._settings_up.set(accepted)

    def count_rejection(self, code: str) -> None:
        self._rejections.labels(code).inc()

    def count(self, trace: Trace) -> None:
        tag, node, observed, batch = trace.model or "", self._node_label(trace.node), trace.observations, trace.batch
        # A request for embeddings is counted once, and its work where that was done: in its pieces, if it has any.
        if is_request := not (batch and batch.part_of):
            kind = trace.features.kind if trace.features else ""
            self._requests[tag, node, "embedding" if trace.source == "embedding" else kind, trace.outcome].inc()
            for failure in trace.retried:
                self._retries[self._node_label(failure.node), failure.code].inc()
        if trace.outcome != "ok":
            return
        if trace.placement and trace.placement.cold:
            self._loads[tag, node].inc()
            self._load_time[tag, node].inc(observed.load_s or 0)
        if trace.source == "embedding" and batch:
            if is_request:
                self._embedding_duration.observe(observed.total_s)
            if not batch.pieces:
                self._embedded[tag, node].inc(batch.inputs)
                self._tokens[tag, node, "prompt"].inc(observed.prompt_tokens or 0)
        elif trace.source != "load":
            self._count_answer(trace, tag, node)

    def _count_answer(self, trace: Trace, tag: str, node: str) -> None:
        observed = trace.observations
        if trace.placement:
            self.decisions.answered(trace, trace.placement)
        self._tokens[tag, node, "prompt"].inc(max(observed.prompt_tokens or 0, 0))
        self._tokens[tag, node, "response"].inc(max(observed.response_tokens or 0, 0))
        self._wait[tag].observe(observed.wait_s)
        self._duration[tag].observe(observed.total_s)
        if observed.first_token_s is not None:
            self._first_token[tag].observe(observed.first_token_s)
