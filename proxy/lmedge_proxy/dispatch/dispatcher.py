"""A neutral request in, neutral events out: admit, wait for a placement, run it on the node."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial

import aiohttp
import numpy as np
from msgspec.structs import replace

from lmedge_config.schema import Routing
from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_proxy.backends.faults import NodeFault, OutOfMemory
from lmedge_proxy.dispatch.attempt import Attempt
from lmedge_proxy.dispatch.cache import AnswerCache
from lmedge_proxy.dispatch.lane import Turn
from lmedge_proxy.dispatch.loads import load_only
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tracing import Tracer, new_request_id
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Event, Finished, Take
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.background_tasks import head_start_s
from lmedge_proxy.lifecycle.crashes import Crashes, suspect_in
from lmedge_proxy.lifecycle.job import ANYONE, Client, Job
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Placement, Ticket


class _Preempted(RequestError):
    pass


@dataclass(frozen=True)
class Dispatcher:
    cluster: Cluster
    learner: Learner
    cache: AnswerCache
    admission: Admission
    scheduler: Scheduler
    discovery: Discovery
    session: aiohttp.ClientSession
    crashes: Crashes = field(default_factory=Crashes)

    @property
    def routing(self) -> Routing:
        return self.cluster.settings.routing

    async def answer(
        self, request: ChatRequest, tracer: Tracer, take: Take, client: Client = ANYONE, tag: str | None = None
    ) -> None:
        """Nothing is given to `take` before the node's first line, so an earlier failure can have its own status.

        Cancelling frees the ticket and the node. `tag` is used if any node can run it.
        """
        job = self._job(request, tracer, client)
        job.tag, job.suspect = tag, suspect_in(request, job.owner)
        tracer.admitted(job)
        if not (key := self.cache.key(job)):
            await self._attempts(job, tracer, take)
        elif events := self.cache.get(key):
            await take([self._replayed(job, event, tracer) for event in events])
        else:
            kept: list[Event] = []

            def keep_and_take(batch: list[Event]) -> Awaitable[None]:
                kept.extend(batch)
                return take(batch)

            await self._attempts(job, tracer, keep_and_take)
            if tracer.trace.tag:
                self.cache.put(key, kept, tracer.trace.tag)

    def likely_tag(self, requests: Sequence[ChatRequest], tracer: Tracer, client: Client) -> str | None:
        """The tag that the longest of these requests would get now."""
        job = self._job(max(requests, key=lambda request: len(request.messages[-1].text)), tracer, client)
        tracer.admitted(job)
        estimate = self.scheduler.forecast(self.admission.admit(job).ticket)
        row = estimate.first_choice()
        return None if row is None else estimate.candidates.pairs[row][1].key

    def _job(self, request: ChatRequest, tracer: Tracer, client: Client) -> Job:
        trace, features = tracer.trace, tracer.prompt_features.of(request)
        return Job(trace.id, trace.owner or "", self.scheduler.buffer.now(), request, client, trace.stream, features)

    def _replayed(self, job: Job, event: Event, tracer: Tracer) -> Event:
        if isinstance(event, Delta | ToolCall):
            tracer.answered(event)
        return tracer.replayed(job, event) if isinstance(event, Finished) else event

    async def _attempts(self, job: Job, tracer: Tracer, take: Take) -> None:
        retries = RetryBudget(drops_turns=self.admission.drops_turns(job.request), has_tools=bool(job.request.tools))
        while True:
            if job.suspect:
                job.failed_on |= self.crashes.check(job.suspect)
            ticket, pause_s = self._admit(job)
            if pause_s:
                await asyncio.sleep(pause_s)
                continue
            if not tracer.has_queued:
                self.scheduler.check_room(ticket)
            tracer.queued()
            with self.scheduler.holding(ticket) as turn:
                if (placement := await self._wait(job, ticket, turn)) is None:
                    continue
                attempt = Attempt(
                    self.cluster, self.learner, self.discovery, self.scheduler, self.crashes, job, tracer, placement
                )
                run = partial(attempt.run, self.session, ticket, retries.timeout_multiplier)
                held_back = ticket.preemptible or not job.streamed
                try:
                    await (take(await self._whole(ticket, run)) if held_back else run(take))
                    return
                except NodeFault as fault:
                    had_tokens = tracer.trace.observations.first_token_s is not None
                    sent = attempt.has_begun and not held_back
                    if job.suspect and fault.crashed:
                        self.crashes.check_request(job.suspect, job.reply_id, is_final=sent)
                    if sent or not retries.take(fault, placement, had_tokens) or self._has_nowhere_else(job, fault):
                        raise
                    tracer.retried(fault)
                except _Preempted as preempted:
                    job.preempted = True
                    tracer.retried(preempted)
                job.ran_s += self.scheduler.buffer.now() - placement.at
            await asyncio.sleep(retries.pause_s)

    def _admit(self, job: Job) -> tuple[Ticket, float]:
        """With the head start that it must give first. Its assessment is large, and is not kept while it waits."""
        ticket, assessment = self.admission.admit(job)
        if not np.count_nonzero(assessment.allowed):
            raise refusals.refusal(job.request, CostEstimate.alone(assessment))
        if pause_s := head_start_s(job, assessment):
            return ticket, pause_s
        self.scheduler.assessed = assessment
        if ticket.deadline is not None and (estimate := self.scheduler.forecast(ticket)).hopeless:
            self._load_for_retry(job, estimate)
            raise refusals.refusal(job.request, estimate)
        return ticket, 0.0

    def _load_for_retry(self, job: Job, estimate: CostEstimate) -> None:
        """If only a load makes the request miss its deadline, every retry would miss it too unless that is done."""
        if (row := estimate.late_only_for_load()) is None:
            return
        node, tag = estimate.candidates.pairs[row]
        preferences = replace(job.request.preferences, deadline_s=None, priority="background", node=node.name)
        request = replace(load_only(job.request), preferences=preferences)
        tracer, client = Tracer(new_request_id(), "load", job.owner, store_text=False), job.client

        async def load() -> None:
            with suppress(RequestError):
                await self.answer(request, tracer, lambda _: asyncio.sleep(0), client, tag.key)

        self.scheduler.run_detached(tag.key, load)

    async def _whole(self, ticket: Ticket, run: Callable[[Take], Awaitable[None]]) -> list[Event]:
        """Holds the answer back until it is whole, so that it can be dropped and begun again."""
        events: list[Event] = []

        async def keep(batch: list[Event]) -> None:
            events.extend(batch)

        async with self.scheduler.preemptible(ticket.id) if ticket.preemptible else nullcontext():
            await run(keep)
        if not (events and isinstance(events[-1], Finished)):
            raise _Preempted(503, "preempted", "A chat needed the slot.")
        return events

    async def _wait(self, job: Job, ticket: Ticket, turn: asyncio.Future[Turn]) -> Placement | None:
        now, waits_from = self.scheduler.buffer.now, job.arrival + job.ran_s
        give_up_at = min(waits_from + self.routing.max_wait_s, ticket.deadline or float("inf"))
        try:
            async with asyncio.timeout(give_up_at - now()):
                outcome = await turn
        except TimeoutError:
            raise refusals.waited_too_long(now() - waits_from, give_up_at == ticket.deadline) from None
        return self.scheduler.placement_from(outcome)

    def _has_nowhere_else(self, job: Job, fault: NodeFault) -> bool:
        """A size that has failed to load stays allowed where there is no other, but not for the same request."""
        return isinstance(fault, OutOfMemory) and not self.admission.admit(job).assessment.has_loadable
