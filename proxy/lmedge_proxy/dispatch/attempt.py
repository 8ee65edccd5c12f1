"""Runs one placement on its node, and notes what the answer shows as it passes."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

import aiohttp

from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault, TagMissing
from lmedge_proxy.backends.ollama.chat_body import chat_body, expires_at_once, path_of
from lmedge_proxy.backends.prompt_redaction import redact_prompt
from lmedge_proxy.backends.transport import generate
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.dispatch.learning import Lessons
from lmedge_proxy.dispatch.loads import Load, load_only
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Done, Event, Finished, NodeEvent, Started, Take
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.lifecycle.crashes import Crashes
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.tool_calls import ToolCallRules
from lmedge_proxy.monitoring.attribution import Attribution
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement, Ticket

_LONG_PAUSE_S = 2.0


@dataclass
class Attempt:
    cluster: Cluster
    learner: Learner
    discovery: Discovery
    scheduler: Scheduler
    crashes: Crashes
    job: Job
    tracer: Tracer
    placement: Placement
    has_begun: bool = False  # to give events to `take`
    _events: int = 0
    _load: Load | None = None

    async def run(self, session: aiohttp.ClientSession, ticket: Ticket, timeout_multiplier: float, take: Take) -> None:
        if self.job.suspect is None:
            return await self._run(session, ticket, timeout_multiplier, take)
        async with self.crashes.running(
            self.job.suspect, self.placement.node, self.cluster.settings.routing.max_wait_s
        ):
            return await self._run(session, ticket, timeout_multiplier, take)

    async def _run(self, session: aiohttp.ClientSession, ticket: Ticket, timeout_multiplier: float, take: Take) -> None:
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
        others = (other for other in cluster.nodes.values() if other is not node and other.healthy)
        alone = all(other.tags.keys().isdisjoint(ticket.predictions.tags) for other in others)
        timeout_multiplier *= self.scheduler.timeout_multiplier
        limits = partial(
            Watchdog, cluster.settings.timeouts, job.request, placement, node, tag, timeout_multiplier, alone
        )
        self._watchdog = limits()
        # A test question has nobody who would retry it, and is given up only so that a chat can have the node.
        is_own = job.request.preferences.profiling and ticket.priority == "background"
        if is_own or not placement.cold:
            await self._generate(session)
            return
        ask = partial(_ask_for_load, session, node, tag, placement, job.request, limits)
        at_once = expires_at_once(job.request)
        self._load = Load(self.scheduler, self.discovery, node, placement, self._watchdog.is_loaded, ask, at_once)
        await self._load.outliving(self._generate(session))

    async def _generate(self, session: aiohttp.ClientSession) -> None:
        job, node = self.job, self._node
        body = _body(job.request, node, self._tag, self.placement)
        try:
            await generate(session, node, path_of(job.request), body, self._watchdog, self._pass_on)
        except NodeFault as fault:
            redact_prompt(fault, job.request)
            # What can crash the whole server is read before the first token. A runner's crash has an error line.
            fault.crashed &= not (self.has_begun and isinstance(fault, ConnectionLost))
            fault.crashed &= not self.crashes.is_nodes_own(fault, job.suspect, node.name)
            self._lessons.failed(fault, self.crashes)
            if job.suspect:
                self.crashes.note_failure(fault, job.suspect, node.name, self._lessons.began, job.reply_id)
            raise
        except asyncio.CancelledError:
            if not self.has_begun:
                # The model may only have been thought loaded. If the retry is known to be cold, its load is kept.
                self.discovery.ask_now(node)
            raise

    def _pass_on(self, read: list[NodeEvent]) -> Awaitable[None] | None:
        self._lessons.streamed(len(read), self._watchdog)
        if self.job.suspect:
            self._events += len(read)
            self.crashes.streamed(self.job.suspect, self._events)
        if self._load:
            self._load.is_over = True
            if self._load.is_abandoned:
                raise RequestError(499, "cancelled", "The model has loaded, and nobody waits for its answer.")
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


def _body(request: ChatRequest, node: Node, tag: Tag, placement: Placement) -> bytes:
    return chat_body(request, tag, placement.window if placement.pin_window else None, node.version)


async def _ask_for_load(
    session: aiohttp.ClientSession,
    node: Node,
    tag: Tag,
    placement: Placement,
    request: ChatRequest,
    limits: Callable[[], Watchdog],
) -> None:
    body = _body(load_only(request), node, tag, placement)
    await generate(session, node, path_of(request), body, limits(), lambda _: None)
