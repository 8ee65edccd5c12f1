"""What the router decided, and how right its predictions were."""

from prometheus_client import CollectorRegistry, Counter, Histogram

from lmedge_proxy.metrics.series import Series
from lmedge_proxy.registry.trace import Decision, Trace
from lmedge_router.costing.scoring import RULED_OUT
from lmedge_router.deferrals import REASONS

_ERROR_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1, 2, 4, 8)
_PLAN_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)
_DEFERRALS = (
    "Tickets that did not start in their first epoch, for want of slots, window, memory, compute or bandwidth, "
    "because a better_candidate was worth the wait, or until the next epoch."
)
_SAVED = (
    "Predicted time saved against the best tag on its best node. It understates the gain under load, "
    "since it leaves out the longer queues that always using that tag would cause."
)


class DecisionMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"lmedge_{name}", meaning, labels, registry=registry)

        self.planning = Histogram(
            "lmedge_plan_seconds", "Time to plan one epoch.", buckets=_PLAN_BUCKETS_S, registry=registry
        )
        self._deferrals = counter("deferrals", _DEFERRALS, "reason")
        ruled_out = counter("candidates_rejected", "Candidates ruled out for placed requests.", "reason")
        self._decisions = counter("decisions", "Answered requests that were compared with their best tag.")
        self._best_accuracy = counter("best_accuracy", "The sum of the best tags' predicted accuracy.")
        self._given_up = counter("accuracy_given_up", "The sum of predicted accuracy given up against the best tags.")
        self._saved = counter("time_saved_seconds", _SAVED)
        self._lost = counter("time_lost_seconds", "Predicted time lost against the best tag, for others' sake.")
        errors = Histogram(
            "lmedge_prediction_error_ratio",
            "A prediction's error as a share of the actual value. For accuracy, its distance from the label.",
            ["predictor"],
            buckets=_ERROR_BUCKETS,
            registry=registry,
        )
        # A series that starts at 0 has a rate from its first event.
        for metric, values in (
            (self._deferrals, REASONS),
            (ruled_out, RULED_OUT.values()),
            (errors, ("accuracy", "time", "compute", "memory", "response_size")),
        ):
            for value in values:
                metric.labels(value)
        self._ruled_out, self._errors = Series(ruled_out), Series(errors)

    def deferred(self, reason: str) -> None:
        self._deferrals.labels(reason).inc()

    def labelled(self, trace: Trace, correct: bool) -> None:
        """`trace` is as it was before this label."""
        if trace.correct is None and trace.predictions and trace.source in ("live", "profile"):
            self._errors["accuracy"].observe(abs(trace.predictions.accuracy - correct))

    def answered(self, trace: Trace, decision: Decision) -> None:
        chosen, observed = decision.candidates[0], trace.observations
        predicted = chosen.predictions
        for reason, count in decision.ruled_out.items():
            self._ruled_out[reason].inc(count)
        for predictor, guess, actual in (
            ("time", predicted.time_s, observed.time_s),
            ("compute", predicted.compute_cores, observed.compute_cores),
            ("memory", predicted.memory_bytes, observed.memory_bytes),
            ("response_size", predicted.response_tokens, observed.response_tokens),
        ):
            if actual and actual > 0:
                self._errors[predictor].observe(abs(guess - actual) / actual)
        if (best := decision.best) and trace.source == "live":
            saved_s = best.finish_s - chosen.cost.wait_s - predicted.time_s
            self._decisions.inc()
            self._best_accuracy.inc(best.accuracy)
            if best.model != chosen.model:
                self._given_up.inc(max(best.accuracy - predicted.accuracy, 0))
                (self._saved if saved_s > 0 else self._lost).inc(abs(saved_s))
