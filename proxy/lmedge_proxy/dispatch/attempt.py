"""Runs one placement on its node, and notes what the answer shows as it passes."""

from collections.abc import Awaitable, Iterable
from dataclasses import dataclass

import aiohttp

from lmedge_predictors.request import ToolCall
from lmedge_proxy.dispatch.job import Job
from lmedge_proxy.dispatch.learning import Lessons
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tool_calls import ToolCallRules
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.events import Delta, Done, Event, Finished, NodeEvent, Started, Take
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.monitoring.attribution import Attribution
from lmedge_proxy.ollama.chat_body import chat_body, expires_at_once, path_of
from lmedge_proxy.ollama.discovery import Discovery
from lmedge_proxy.ollama.echoes import remove_echoes
from lmedge_proxy.ollama.faults import NodeFault, TagMissing
from lmedge_proxy.ollama.generation import generate
from lmedge_proxy.ollama.watchdog import Watchdog
from lmedge_router.cluster import Cluster
from lmedge_router.ticket import Placement, Ticket

_LONG_PAUSE_S = 2.0


@dataclass
class Attempt:
    cluster: Cluster
    learner: Learner
    discovery: Discovery
    scheduler: Scheduler
    job: Job
    tracer: Tracer
    placement: Placement
    has_begun: bool = False  # to give events to `take`

    async def run(self, session: aiohttp.ClientSession, ticket: Ticket, patience: float, take: Take) -> None:
        cluster, job, placement = self.cluster, self.job, self.placement
        node = cluster.nodes.get(placement.node)
        if node is None or (tag := node.tags.get(placement.tag)) is None:
            raise TagMissing(placement.node, f"is not known here to have {placement.tag}")
        self._node, self._tag, self._take = node, tag, take
        self.tracer.placed(job, ticket, placement, tag, cluster.settings.routing.policy)
        self._lessons = Lessons(cluster, self.learner.predictor, self.discovery, job, placement, node, tag)
        self._attribution = Attribution(node, tag, self.tracer.trace.observations)
        self._rules = ToolCallRules(job.request, node.name)
        self._lessons.dispatched()
        body = chat_body(job.request, tag, placement.window if placement.pin_window else None, node.version)
        others = (other for other in cluster.nodes.values() if other is not node and other.healthy)
        alone = all(other.tags.keys().isdisjoint(ticket.predictions.tags) for other in others)
        patience *= self.scheduler.patience
        self._watchdog = watchdog = Watchdog(
            cluster.settings.timeouts, job.request, placement, node, tag, patience, alone
        )
        try:
            await generate(session, node, path_of(job.request), body, watchdog, self._pass_on)
        except NodeFault as fault:
            remove_echoes(fault, job.request)
            self._lessons.failed(fault)
            raise

    def _pass_on(self, read: list[NodeEvent]) -> Awaitable[None] | None:
        self._lessons.streamed(len(read), self._watchdog)
        batch: list[Event] = []
        if not self.has_begun:
            batch.append(Started(self._node.name, self._tag.name, round(self.placement.prompt_tokens)))
        as_it_is = not self.job.request.must_call_tool
        for event in read:
            if as_it_is and type(event) is Delta:
                self.tracer.answered(event)
                batch.append(event)
            else:
                batch += self._noted(self._rules.apply(event))
        self.has_begun = True
        return self._take(batch) if batch else None

    def _noted(self, events: Iterable[NodeEvent]) -> Iterable[Event]:
        for event in events:
            if isinstance(event, Done):
                yield self._finished(event)
                continue
            if isinstance(event, ToolCall):
                self._lessons.called(event)
            self.tracer.answered(event)
            yield event

    def _finished(self, done: Done) -> Finished:
        node, tag = self._node, self._tag
        self._lessons.succeeded(done)
        finished = self.tracer.finished(self.job, self.placement, node, tag, done)
        self._attribution.finished()
        # A node that shares the pause, or waits for a full socket to be read, counts that time as its own.
        if self._watchdog.paused_s < _LONG_PAUSE_S:
            self.learner.observe(self.tracer.trace)
        if expires_at_once(self.job.request) and not self.scheduler.uses(node, tag, self.placement.ticket_id):
            self.discovery.mark_unloaded(node, tag)
        return finished
