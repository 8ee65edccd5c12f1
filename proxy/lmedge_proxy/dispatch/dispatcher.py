"""Answers a chat or a completion, from the cache or from a node: a neutral request in, neutral events out."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, expires_at_once
from lmedge_proxy.dispatch.cache import AnswerCache
from lmedge_proxy.dispatch.chat import ChatRun
from lmedge_proxy.dispatch.loads import load_only
from lmedge_proxy.dispatch.output import Output
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tracing import Tracer, new_request_id
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Take
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.chat import ChatLifecycle
from lmedge_proxy.lifecycle.crashes import Crashes
from lmedge_proxy.lifecycle.job import ANYONE, Client, Job
from lmedge_proxy.messages import Tell
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Ticket


@dataclass
class Dispatcher:
    cluster: Cluster
    learner: Learner
    cache: AnswerCache
    admission: Admission
    scheduler: Scheduler
    discovery: Discovery
    crashes: Crashes = field(default_factory=Crashes)
    tell: Tell = field(default=lambda _: None)

    def job(self, request: ChatRequest, tracer: Tracer, client: Client = ANYONE, streamed: bool = False) -> Job:
        now, features = self.scheduler.buffer.now(), tracer.prompt_features.of(request)
        job = Job(tracer.trace.id, tracer.trace.owner or "", now, request, client, streamed, features)
        tracer.admitted(job)
        return job

    async def answer(self, job: Job, tracer: Tracer, take: Take = lambda _: asyncio.sleep(0)) -> None:
        """`take` gets nothing before the node's first line, so that an earlier failure can have its own status."""
        key = self.cache.key(job)
        if events := key and self.cache.get(key):
            await take([tracer.replayed(job, event) for event in events])
            return
        run = ChatRun(
            ChatLifecycle(job, self.admission, self.crashes, self.discovery.apply),
            self.scheduler, self.discovery, tracer, expires_at_once(job.request.keep_alive),
            Output(job.request, take, tracer, keeps=bool(key)), self._check_deadline,
            self.learner.observe_soon, self.tell,
        )  # fmt: skip
        await run.run()
        if key and not run.life.resumption:
            self.cache.put(key, run.output.events, run.tag)

    def dry_run(self, job: Job) -> CostEstimate:
        """How the candidates would stand for the job if it joined the queue now."""
        return self.scheduler.forecast(self.admission.admit(job).ticket)

    def _check_deadline(self, job: Job, ticket: Ticket) -> None:
        if ticket.deadline is None or not (estimate := self.scheduler.forecast(ticket)).hopeless:
            return
        # If only a load makes the request miss its deadline, every retry would miss it too, so the load is started.
        if (row := estimate.late_only_for_load()) is not None:
            node, tag = estimate.candidates.pairs[row]
            preferences = replace(job.request.preferences, deadline_s=None, priority="background", node=node.name)
            tracer = Tracer(new_request_id(), "load", job.owner, store_text=False)
            load_job = self.job(replace(load_only(job.request), preferences=preferences), tracer, job.client)
            load_job.tag = tag.key

            async def load() -> None:
                with suppress(RequestError):
                    await self.answer(load_job, tracer)

            self.scheduler.run_detached(tag.key, load)
        raise refusals.refusal(job.request, estimate)
