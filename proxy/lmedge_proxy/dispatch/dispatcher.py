"""A neutral request in, neutral events out: admit, wait for a placement, run it on the node."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, nullcontext
from dataclasses import dataclass

import aiohttp

from lmedge_config.schema import Routing
from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_proxy.dispatch import refusals
from lmedge_proxy.dispatch.admission import Admission
from lmedge_proxy.dispatch.cache import AnswerCache
from lmedge_proxy.dispatch.chores import head_start_s
from lmedge_proxy.dispatch.job import ANYONE, Client, Job
from lmedge_proxy.dispatch.lane import Turn
from lmedge_proxy.dispatch.learning import Lessons
from lmedge_proxy.dispatch.retries import Retries
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tool_calls import ToolCallRules
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Done, Event, Finished, Started
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.monitoring.attribution import Attribution
from lmedge_proxy.ollama.chat_body import chat_body, expires_at_once, path_of
from lmedge_proxy.ollama.discovery import Discovery
from lmedge_proxy.ollama.echoes import remove_echoes
from lmedge_proxy.ollama.faults import NodeFault, OutOfMemory, TagMissing
from lmedge_proxy.ollama.generation import generate
from lmedge_proxy.ollama.watchdog import Watchdog
from lmedge_router.cluster import Cluster
from lmedge_router.quote import Quote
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

    @property
    def routing(self) -> Routing:
        return self.cluster.settings.routing

    async def answer(
        self, request: ChatRequest, tracer: Tracer, client: Client = ANYONE, tag: str | None = None
    ) -> AsyncGenerator[list[Event]]:
        """Nothing is yielded before the node's first line, so an earlier failure can have its own status.

        Closing the generator frees the ticket and the node. `tag` is used if any node can run it.
        """
        job = self._job(request, tracer, client)
        job.tag = tag
        tracer.admitted(job)
        key = self.cache.key(job)
        if key and (events := self.cache.get(key)):
            yield [self._replayed(job, event, tracer) for event in events]
            return
        kept: list[Event] = []
        async with aclosing(self._attempts(job, tracer)) as batches:
            async for batch in batches:
                if key:
                    kept += batch
                yield batch
        if key and tracer.trace.tag:
            self.cache.put(key, kept, tracer.trace.tag)

    def likely_tag(self, requests: Sequence[ChatRequest], tracer: Tracer, client: Client) -> str | None:
        """The tag that the longest of these requests would get now."""
        job = self._job(max(requests, key=lambda request: len(request.messages[-1].text)), tracer, client)
        tracer.admitted(job)
        quote = self.scheduler.forecast(self.admission.admit(job).ticket)
        row = quote.first_choice()
        return None if row is None else quote.candidates.pairs[row][1].key

    def _job(self, request: ChatRequest, tracer: Tracer, client: Client) -> Job:
        trace = tracer.trace
        return Job(trace.id, trace.owner or "", self.scheduler.buffer.now(), request, client, trace.stream)

    def _replayed(self, job: Job, event: Event, tracer: Tracer) -> Event:
        if isinstance(event, Delta | ToolCall):
            tracer.answered(event)
        return tracer.replayed(job, event) if isinstance(event, Finished) else event

    async def _attempts(self, job: Job, tracer: Tracer) -> AsyncGenerator[list[Event]]:
        retries = Retries(drops_turns=self.routing.overflow != "error", has_tools=bool(job.request.tools))
        while True:
            ticket, assessment = self.admission.admit(job)
            if not assessment.allowed.any():
                raise refusals.refusal(job.request, Quote.alone(assessment))
            if pause_s := head_start_s(job, assessment):
                await asyncio.sleep(pause_s)
                continue
            self.scheduler.assessed = assessment
            if ticket.deadline is not None and (quote := self.scheduler.forecast(ticket)).hopeless:
                raise refusals.refusal(job.request, quote)
            if not tracer.has_queued:
                self.scheduler.check_room(ticket)
            tracer.queued()
            with self.scheduler.holding(ticket) as turn:
                if (placement := await self._wait(job, ticket, turn)) is None:
                    continue
                run = self._run(job, ticket, placement, tracer, retries.patience * self.scheduler.patience)
                held_back, sent = ticket.preemptible or not job.streamed, False
                try:
                    async with aclosing(self._whole(ticket, run) if held_back else run) as batches:
                        async for batch in batches:
                            sent = True
                            yield batch
                    return
                except NodeFault as fault:
                    had_tokens = tracer.trace.observations.first_token_s is not None
                    if sent or not retries.take(fault, placement, had_tokens) or self._has_nowhere_else(job, fault):
                        raise
                    tracer.retried(fault)
                except _Preempted as preempted:
                    job.preempted = True
                    tracer.retried(preempted)
                job.ran_s += self.scheduler.buffer.now() - placement.at
            await asyncio.sleep(retries.pause_s)

    async def _whole(self, ticket: Ticket, run: AsyncGenerator[list[Event]]) -> AsyncGenerator[list[Event]]:
        """Holds the answer back until it is whole, so that it can be dropped and begun again."""
        events: list[Event] = []
        async with self.scheduler.preemptible(ticket.id) if ticket.preemptible else nullcontext(), aclosing(run):
            async for batch in run:
                events += batch
        if not (events and isinstance(events[-1], Finished)):
            raise _Preempted(503, "preempted", "A chat needed the slot.")
        yield events

    async def _wait(self, job: Job, ticket: Ticket, turn: asyncio.Future[Turn]) -> Placement | None:
        now, waits_from = self.scheduler.buffer.now, job.arrival + job.ran_s
        give_up_at = min(waits_from + self.routing.max_wait_s, ticket.deadline or float("inf"))
        try:
            async with asyncio.timeout(give_up_at - now()):
                outcome = await turn
        except TimeoutError:
            raise refusals.waited_too_long(now() - waits_from, give_up_at == ticket.deadline) from None
        return self.scheduler.placement_from(outcome)

    async def _run(
        self, job: Job, ticket: Ticket, placement: Placement, tracer: Tracer, patience: float
    ) -> AsyncGenerator[list[Event]]:
        node = self.cluster.nodes.get(placement.node)
        if node is None or (tag := node.tags.get(placement.tag)) is None:
            raise TagMissing(placement.node, f"is not known here to have {placement.tag}")
        tracer.placed(job, ticket, placement, tag, self.routing.policy)
        lessons = Lessons(self.cluster, self.learner.predictor, self.discovery, job, placement, node, tag)
        attribution = Attribution(node, tag, tracer.trace.observations)
        lessons.dispatched()
        rules = ToolCallRules(job.request, node.name)
        body = chat_body(job.request, tag, placement.window if placement.pin_window else None)
        batch: list[Event] = [Started(node.name, tag.name, round(placement.prompt_tokens))]
        others = (other for other in self.cluster.nodes.values() if other is not node and other.healthy)
        alone = all(other.tags.keys().isdisjoint(ticket.predictions.tags) for other in others)
        watchdog = Watchdog(self.cluster.settings.timeouts, job.request, placement, node, tag, patience, alone)
        try:
            async with aclosing(generate(self.session, node, path_of(job.request), body, watchdog)) as reads:
                async for read in reads:
                    lessons.streamed(len(read))
                    for event in (kept for raw in read for kept in rules.apply(raw)):
                        if isinstance(event, Done):
                            lessons.succeeded(event)
                            batch.append(tracer.finished(job, placement, node, tag, event))
                            attribution.finished()
                            self.learner.observe(tracer.trace)
                            if expires_at_once(job.request) and not self.scheduler.uses(node, tag, ticket.id):
                                self.discovery.mark_unloaded(node, tag)
                        else:
                            if isinstance(event, ToolCall):
                                lessons.called(event)
                            tracer.answered(event)
                            batch.append(event)
                    if batch:
                        yield batch
                        batch = []
        except NodeFault as fault:
            remove_echoes(fault, job.request)
            lessons.failed(fault)
            raise

    def _has_nowhere_else(self, job: Job, fault: NodeFault) -> bool:
        """A size that has failed to load stays allowed where there is no other, but not for the same request."""
        return isinstance(fault, OutOfMemory) and not self.admission.admit(job).assessment.has_undoubted
