"""What the attempt loop does for a chat or a completion."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from lmedge_predictors.request import ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.dispatch.loads import load_only
from lmedge_proxy.dispatch.output import Output
from lmedge_proxy.dispatch.run import Run
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Done, Event, Finished, NodeEvent
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.background_tasks import head_start_s
from lmedge_proxy.lifecycle.base import Preempted, Progress
from lmedge_proxy.lifecycle.chat import ChatLifecycle
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.placeholders import readable_by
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

    async def _admit(self) -> Ticket:
        job, (ticket, assessment) = self.life.job, self.life.admit(self._now())
        if delay_s := head_start_s(job, assessment):
            await asyncio.sleep(delay_s)
            ticket, assessment = self.life.admit(self._now())
        self.lane.assessed = assessment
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
            began, most_s = self._now(), life.cluster.settings.routing.max_wait_s
            while suspect and life.crashes.must_wait(suspect, placement.node, self._now()):
                if self._now() >= began + most_s:
                    raise refusals.waited_too_long(most_s, for_deadline=False)
                await asyncio.sleep(_CRASH_WAIT_POLL_S)
            with life.crashes.running(suspect, placement.node) if suspect else nullcontext():
                await super()._attempt(ticket, placement)
        if ticket.preemptible and not any(isinstance(event, Finished) for event in self.output.events[-1:]):
            raise Preempted
        await self.output.flush()

    def _placed(self, attempt: Attempt, backend: Backend) -> None:
        job, self.tag = self.life.job, attempt.tag
        self.tracer.placed_chat(job, attempt, self.life.cluster.settings.routing.policy, backend.notes(job.request))
        self._attribution = Attribution(attempt.node, attempt.tag, self.tracer.trace.observations)

    async def _send(self, attempt: Attempt, backend: Backend) -> None:
        request, self._watch = readable_by(self.life.job.request, attempt.tag), self._watchdog(attempt)
        sink = partial(self._pass_on, attempt)
        try:
            await backend.generate(request, attempt.tag, attempt.pinned_window, self._watch, sink)
        except asyncio.CancelledError:
            if not attempt.had_tokens:
                # The model may only have been thought loaded. A poll lets the client's retry keep its load.
                self.discovery.poll_now(attempt.node)
            raise

    async def _load(self, attempt: Attempt, backend: Backend) -> None:
        request = load_only(readable_by(self.life.job.request, attempt.tag))
        await backend.generate(request, attempt.tag, attempt.pinned_window, self._watchdog(attempt), lambda _: None)

    def _pass_on(self, attempt: Attempt, read: list[NodeEvent]) -> Awaitable[None] | None:
        attempt.streamed(len(read), self._now(), self._watch.paused_s)
        if self.life.suspect:
            self.life.crashes.streamed(self.life.suspect, attempt.tokens)
        if attempt.is_abandoned:
            raise RequestError(499, "cancelled", "The model has loaded, and nobody waits for its answer.")
        return self.output.write(read, attempt, self._note)

    def _note(self, attempt: Attempt, event: ToolCall | Done) -> Event:
        if isinstance(event, Done):
            return self._finished(attempt, replace(event, timings=attempt.timed(event.timings, self._now())))
        self.life.cluster.history.conversations.note_call(event.id, attempt.tag.key)
        self.tell(messages.Called(event.id, attempt.tag.key))
        return event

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
