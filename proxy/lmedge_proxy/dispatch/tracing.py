"""Fills in a request's trace as the request goes along."""

import secrets
import time
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from lmedge_predictors.features.extraction import Features, extract_features
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest, Message, ToolCall
from lmedge_proxy.dispatch.notes import answer_notes, placement_notes
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Done, Event, Finished, Report
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.registry.trace import Batch, Decision, Failure, Trace

_MAX_NAME_CHARS = 200


def new_request_id() -> str:
    return f"req_{secrets.token_hex(12)}"


class PromptFeatures:
    """The features of each prompt in one client's request. A prompt's choices share its tuple of messages."""

    def __init__(self) -> None:
        # The messages are kept beside their features, so that nothing else can take their id.
        self._known: dict[int, tuple[tuple[Message, ...], Features]] = {}

    def of(self, request: ChatRequest) -> Features:
        if (key := id(request.messages)) not in self._known:
            self._known[key] = request.messages, extract_features(request)
        return self._known[key][1]


class Tracer:
    def __init__(self, request_id: str, dialect: str, owner: str | None, store_text: bool) -> None:
        self.trace = Trace(request_id, round(time.time(), 3), dialect, owner)
        self.prompt_features = PromptFeatures()
        self._store_text = store_text
        self._arrived_at = time.monotonic()
        self._queued_at: float | None = None
        self._placed_at: float | None = None
        self._kept: list[Delta | ToolCall] = []

    def asked_by(self, user: str | None) -> None:
        self.trace.user = user and user[:_MAX_NAME_CHARS]

    def admitted(self, job: Job) -> None:
        self.trace.requested_model = job.request.model[:_MAX_NAME_CHARS]
        self.trace.features, self.trace.stream = job.features, job.streamed
        if job.request.load_only:
            self.trace.source = "load"
        elif job.request.preferences.profiling:
            self.trace.source = "profile"
        if self._store_text:
            self.trace.prompt = tuple(replace(message, images=()) for message in job.request.messages)

    def admitted_batch(self, model: str, batch: Batch, texts: Sequence[str] = ()) -> None:
        trace = self.trace
        trace.source, trace.requested_model, trace.batch = "embedding", model[:_MAX_NAME_CHARS], batch
        if self._store_text and texts:
            trace.prompt = tuple(Message("user", text) for text in texts)

    def queued(self) -> None:
        if self._queued_at is None:
            self._queued_at = time.monotonic()

    def placed_chat(self, job: Job, attempt: Attempt, policy: str, backend_notes: Iterable[str]) -> None:
        self.placed(attempt, policy)
        self.trace.features, self.trace.thinks = job.features, attempt.tag.thinks(job.request.think)
        self.trace.notes = list(placement_notes(job, attempt, backend_notes))

    def placed(self, attempt: Attempt, policy: str) -> None:
        self._stop_waiting()
        self._placed_at = time.monotonic()
        trace, ticket, placement, tag = self.trace, attempt.ticket, attempt.placement, attempt.tag
        trace.model, trace.node, trace.predictions = tag.name, placement.node, placement.chosen.predictions
        trace.tag = tag
        trace.placement = Decision(
            policy=policy,
            theta=ticket.theta,
            priority=ticket.priority,
            accuracy_floor=placement.accuracy_floor,
            window=placement.window,
            cold=placement.cold,
            other_streams=placement.other_streams,
            candidates=placement.candidates,
            best=placement.best,
            ruled_out=placement.ruled_out,
            pinned=ticket.node is not None,
        )

    def retried(self, error: RequestError, is_resumed: bool = False) -> None:
        trace = self.trace
        trace.retried.append(self._failure(error))
        if not is_resumed:
            trace.observations.first_token_s, trace.observations.response_bytes, self._kept = None, 0, []
        trace.tag = trace.model = trace.node = trace.predictions = trace.placement = self._placed_at = None

    def answered(self, events: Sequence[Delta | ToolCall]) -> None:
        observed = self.trace.observations
        if observed.first_token_s is None:
            observed.first_token_s = _since(self._arrived_at)
        text = ""
        for event in events:
            text += event.text + event.reasoning if isinstance(event, Delta) else f"{event.name}{event.arguments}"
        observed.response_bytes += len(text.encode())
        if self._store_text:
            self._kept += events

    def finished(self, job: Job, attempt: Attempt, done: Done) -> Finished:
        placement, window = attempt.placement, attempt.window
        trace, observed, timings = self.trace, self.trace.observations, done.timings
        trace.outcome = "ok"
        observed.time_s = _since(self._placed_at or self._arrived_at)
        observed.finish_reason, observed.window = done.reason, window
        observed.prompt_tokens, observed.response_tokens = timings.prompt_tokens, timings.answer_tokens
        observed.load_s, observed.prefill_s, observed.decode_s = (timings.load_s, timings.prefill_s, timings.decode_s)
        observed.node_total_s, observed.cached_tokens = timings.total_s, timings.cached_tokens
        if (resident := attempt.node.resident.get(attempt.tag.weights)) and resident.window == window:
            observed.memory_bytes, observed.gpu_bytes = resident.memory_bytes, resident.gpu_bytes
        trace.notes += answer_notes(job, attempt, done)
        report = Report(
            id=trace.id,
            node=placement.node,
            model=placement.chosen.model,
            wait_s=round(observed.wait_s, 3),
            predicted_s=round(placement.chosen.predictions.time_s, 3),
            actual_s=round(observed.time_s, 3),
            notes=tuple(trace.notes),
            dropped_messages=job.dropped_messages,
        )
        return Finished(done.reason, timings, report, done.context)

    def embedded(self, timings: Timings, window: int) -> None:
        observed, self.trace.outcome = self.trace.observations, "ok"
        observed.time_s, observed.window = _since(self._placed_at or self._arrived_at), window
        observed.prompt_tokens, observed.load_s = timings.prompt_tokens, timings.load_s
        observed.response_tokens, observed.node_total_s = 0, timings.total_s

    def replayed(self, job: Job, event: Event) -> Event:
        """Notes an event of a cached answer, and returns it as this request's client should see it."""
        if isinstance(event, Delta | ToolCall):
            self.answered([event])
        if not isinstance(event, Finished):
            return event
        trace = self.trace
        trace.outcome, trace.source, trace.model = "ok", "cache", event.report.model
        trace.observations.finish_reason = event.reason
        report = replace(event.report, id=job.id, wait_s=0.0, predicted_s=0.0, actual_s=0.0, cached=True)
        return replace(event, report=report)

    def failed(self, error: RequestError) -> None:
        self.trace.outcome = "refused" if error.status < 500 else "error"
        self.trace.error = self._failure(error)

    def close(self) -> Trace:
        self._stop_waiting()
        observed = self.trace.observations
        observed.total_s = _since(self._arrived_at)
        if observed.time_s is None and self._placed_at is not None:
            observed.time_s = _since(self._placed_at)
        if self._kept:
            deltas = [event for event in self._kept if isinstance(event, Delta)]
            self.trace.answer = Message(
                "assistant",
                text="".join(delta.text for delta in deltas),
                reasoning="".join(delta.reasoning for delta in deltas),
                tool_calls=tuple(event for event in self._kept if isinstance(event, ToolCall)),
            )
        return self.trace

    def _stop_waiting(self) -> None:
        if self._queued_at is not None:
            self.trace.observations.wait_s += _since(self._queued_at)
            self._queued_at = None

    def _failure(self, error: RequestError) -> Failure:
        return Failure(error.status, error.code, error.message, self.trace.node, self.trace.model)


def _since(moment: float) -> float:
    return round(time.monotonic() - moment, 6)
