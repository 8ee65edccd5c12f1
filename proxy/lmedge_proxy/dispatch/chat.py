"""What the attempt loop does for a chat or a completion."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.dispatch.loads import load_only
from lmedge_proxy.dispatch.output import Output
from lmedge_proxy.dispatch.run import Run
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Done, Event, Finished, NodeEvent
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.background_tasks import head_start_s
from lmedge_proxy.lifecycle.base import Preempted, Progress
from lmedge_proxy.lifecycle.chat import ChatLifecycle
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.placeholders import readable_by
from lmedge_proxy.lifecycle.resumption import Resumption
from lmedge_proxy.monitoring.attribution import Attribution
from lmedge_proxy.registry.trace import Trace
from lmedge_router.state.changes import Unloaded
from lmedge_router.ticket import Placement, Ticket

# A node counts a pause of LMEdge's as its own time, so an answer that had a longer one teaches nothing.
_LONG_PAUSE_S = 2.0
_CRASH_WAIT_POLL_S = 0.01


@dataclass
class ChatRun(Run[ChatLifecycle, Scheduler, None]):
    output: Output
    check_deadline: Callable[[Job, Ticket], None]
    learn: Callable[[Trace], None]
    tell: messages.Tell
    tag: Tag = field(init=False)  # of the latest attempt
    _has_queued: bool = False

    async def run(self) -> None:
        self.life.sent = partial(getattr, self.output, "events")
        try:
            await super().run()
        except RequestError as error:
            if (
                not (resumption := self.life.resumption)
                or (error.status, error.code, error.message) == resumption.cause
            ):
                raise
            # The client is told what broke its answer. Why no other node could finish it goes in the trace.
            self.tracer.retried(error, is_resumed=True)
            raise RequestError(*resumption.cause) from None

    async def _admit(self) -> Ticket:
        job, admitted = self.life.job, self.life.admit(self._now())
        if delay_s := head_start_s(job, admitted.is_loaded):
            await asyncio.sleep(delay_s)
            admitted = self.life.admit(self._now())
        ticket, self.lane.assessed = admitted.ticket, admitted.assessed
        self.check_deadline(job, ticket)
        if not self._has_queued:
            self.lane.check_room(ticket)
        self._has_queued = True
        self.output.restart(holds_back=ticket.preemptible or not job.streamed)
        return ticket

    def _progress(self) -> Progress:
        return self.output.progress

    async def _attempt(self, ticket: Ticket, placement: Placement) -> None:
        life, suspect = self.life, self.life.suspect
        async with self.lane.preemptible(ticket.id) if ticket.preemptible else nullcontext():
            while suspect and life.crashes.must_wait(suspect, placement.node, self._now()):
                life.time_left_s(self._now())
                await asyncio.sleep(_CRASH_WAIT_POLL_S)
            with life.crashes.running(suspect, placement.node) if suspect else nullcontext():
                await super()._attempt(ticket, placement)
        if ticket.preemptible and not any(isinstance(event, Finished) for event in self.output.events[-1:]):
            raise Preempted
        await self.output.flush()

    def _placed(self, attempt: Attempt, backend: Backend) -> None:
        job, self.tag, resumption = self.life.job, attempt.tag, self.life.resumption
        notes = [
            *backend.notes(job.request, attempt.tag),
            *([resumption.note(attempt.node.name)] if resumption else ()),
        ]
        self.tracer.placed_chat(job, attempt, self.life.cluster.settings.routing.policy, notes)
        self._attribution = Attribution(attempt.node, attempt.tag, self.tracer.trace.observations)

    async def _send(self, attempt: Attempt, backend: Backend) -> None:
        request, sink = readable_by(self.life.job.request, attempt.tag), partial(self._pass_on, attempt)
        try:
            with self._watchdog(attempt) as self._watch:
                if self.life.resumption:
                    await self._resume(attempt, backend, request, self.life.resumption)
                else:
                    await backend.generate(request, attempt.tag, attempt.pinned_window, self._watch, sink)
        except asyncio.CancelledError:
            if not attempt.had_tokens:
                # The model may only have been thought loaded. A poll lets the client's retry keep its load.
                self.discovery.poll_now(attempt.node)
            raise

    async def _resume(self, attempt: Attempt, backend: Backend, request: ChatRequest, resumption: Resumption) -> None:
        tag, window = attempt.tag, attempt.pinned_window
        rest, resumption.begun = await backend.continuation(request, resumption.begun, tag, window, self._watch)
        left = request.max_tokens and request.max_tokens - resumption.begun.tokens
        if left is None or left > 0:
            await backend.generate(
                replace(rest, max_tokens=left), tag, window, self._watch, partial(self._pass_on, attempt)
            )
            return
        # The node failed just as the answer reached its limit.
        if taking := self._pass_on(attempt, [Done("length", Timings())]):
            await taking

    async def _load(self, attempt: Attempt, backend: Backend) -> None:
        request = load_only(readable_by(self.life.job.request, attempt.tag))
        with self._watchdog(attempt) as watchdog:
            await backend.generate(request, attempt.tag, attempt.pinned_window, watchdog, lambda _: None)

    def _pass_on(self, attempt: Attempt, read: list[NodeEvent]) -> Awaitable[None] | None:
        attempt.streamed(len(read), self._now(), self._watch.paused_s)
        if self.life.suspect:
            self.life.crashes.streamed(self.life.suspect, attempt.tokens)
        if attempt.is_abandoned:
            raise RequestError(499, "cancelled", "The model has loaded, and nobody waits for its answer.")
        return self.output.write(read, attempt, self._note)

    def _note(self, attempt: Attempt, event: ToolCall | Done) -> Event:
        if isinstance(event, Done):
            return self._finished(attempt, replace(event, timings=self._whole_timings(attempt, event.timings)))
        self.life.cluster.history.conversations.note_call(event.id, attempt.tag.key)
        self.tell(messages.Called(event.id, attempt.tag.key))
        return event

    def _whole_timings(self, attempt: Attempt, given: Timings) -> Timings:
        trace, timings = self.tracer.trace, attempt.timed(given, self._now())
        if timings.prompt_tokens != given.prompt_tokens and not (
            self.life.job.request.load_only or self.life.resumption
        ):
            trace.notes.append("The node counts no tokens, so usage is an estimate.")
        trace.observations.other_streams = attempt.other_streams(self._now())
        if not self.life.resumption:
            attempt.note_prefill(timings)
            return timings
        trace.observations.resumed_tokens = self.life.resumption.begun.tokens
        return self.life.resumption.total_timings(timings)

    def _finished(self, attempt: Attempt, done: Done) -> Finished:
        now, placement, context = self._now(), attempt.placement, hash(done.context) if done.context else None
        if context is not None:
            self.life.cluster.history.conversations.note_context(context, attempt.tag.key)
        attempt.succeeded(now)
        brief = replace(placement, at=0.0, candidates=placement.candidates[:1])
        self.tell(messages.Answered(brief, now - attempt.began, context))
        finished = self.tracer.finished(self.life.job, attempt, done)
        self._attribution.finished()
        if self._watch.paused_s < _LONG_PAUSE_S:
            self.learn(self.tracer.trace)
        if self.expires_at_once and not self.lane.uses(attempt.node, attempt.tag, placement.ticket_id):
            attempt.report(Unloaded(attempt.tag), now)
        return finished
