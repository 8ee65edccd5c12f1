"""Admits a request for embeddings, and sees each of its pieces through the lane and a node."""

import asyncio
import math
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from functools import partial

import aiohttp

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import BadAnswer, NodeFault, OtherWeights, Overflow, TagMissing
from lmedge_proxy.backends.ollama.chat_body import expires_at_once
from lmedge_proxy.backends.ollama.embedding import Embedded, embed
from lmedge_proxy.backends.ollama.inventory import NoAnswer
from lmedge_proxy.backends.prompt_redaction import redact_texts
from lmedge_proxy.backends.watchdog import EmbeddingWatchdog
from lmedge_proxy.dispatch.lane import Turn
from lmedge_proxy.dispatch.loads import KEPT_FOR_RETRY_S, Load
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.embedding.cutting import embed_cut
from lmedge_proxy.embedding.digests import Digests
from lmedge_proxy.embedding.job import EmbeddingJob, PieceJob
from lmedge_proxy.embedding.lessons import EmbeddingLessons
from lmedge_proxy.embedding.naming import embedding_tag
from lmedge_proxy.embedding.pieces import Piece
from lmedge_proxy.embedding.scheduler import EmbeddingScheduler
from lmedge_proxy.errors import RequestError, invalid
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.lifecycle.job import Client
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.embedding.costs import piece_estimates
from lmedge_router.embedding.windows import widest_window, window_for
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement, Ticket

_RETRY_S = 3
_NODES_NAMED = 5


@dataclass(frozen=True)
class EmbeddingDispatcher:
    cluster: Cluster
    admission: Admission
    scheduler: EmbeddingScheduler
    digests: Digests
    discovery: Discovery
    session: aiohttp.ClientSession

    async def admit(self, request: EmbeddingRequest, tracer: Tracer, client: Client) -> EmbeddingJob:
        """Settles the tag and its digest, once for all the pieces."""
        routing, trace = self.cluster.settings.routing, tracer.trace
        self.admission.check_node(request.preferences.node)
        tag = embedding_tag(AllowedModels(self.cluster, client.models), request.model)
        source, note = await self.digests.choose(tag.key)
        holders = [node for node in self.cluster.nodes.values() if _holds(node, tag.key, source.digest)]
        widest = min(max((widest_window(n, n.tags[tag.key]) for n in holders), default=0), routing.max_context)
        client_window = min(request.options.get("num_ctx", 0), widest) or None
        batch_tokens = request.options.get("num_batch", 0)
        cuts = routing.embedding_overflow == "cut" if routing.embedding_overflow else request.cuts_by_default
        return EmbeddingJob(
            id=trace.id,
            owner=trace.owner or "",
            client=client,
            request=request,
            arrival=self.scheduler.buffer.now(),
            tag=tag,
            source=source,
            may_cut=cuts if request.truncate is None else request.truncate,
            client_window=client_window,
            longest_input=min(client_window or widest, batch_tokens if batch_tokens > 0 else widest),
            notes=[*request.notes, note] if note else [*request.notes],
        )

    def nodes_for(self, job: EmbeddingJob) -> list[Node]:
        """Those that can take its pieces now. Raises if there is none, or if too many requests are waiting."""
        ticket = PieceJob(job, Piece(0, (), 0, 0), job.arrival).new_ticket()
        nodes = self._able(job, ticket)
        self.scheduler.check_room(ticket)
        return nodes

    async def embed(self, job: EmbeddingJob, piece: Piece, tracer: Tracer) -> Embedded:
        work, retries = PieceJob(job, piece, self.scheduler.buffer.now()), RetryBudget(drops_turns=False)
        while True:
            await self._follow_name(job)
            alone = len(self._able(job, ticket := work.new_ticket())) == 1
            tracer.queued()
            with self.scheduler.holding(ticket) as turn:
                if (placement := await self._wait(work, turn)) is None:
                    continue
                job.running += 1
                try:
                    return await self._run(
                        work,
                        ticket,
                        placement,
                        tracer,
                        retries.timeout_multiplier * self.scheduler.timeout_multiplier,
                        alone,
                    )
                except NodeFault as fault:
                    # Each overflow has made the window wider, or else was final.
                    if not (isinstance(fault, Overflow) or retries.take(fault, placement)):
                        raise
                    tracer.retried(fault)
                finally:
                    job.running, job.ran_until = job.running - 1, self.scheduler.buffer.now()
            await asyncio.sleep(retries.pause_s)

    async def _follow_name(self, job: EmbeddingJob) -> None:
        """Until a vector has been kept, a request whose weights are gone from every node may take the new ones."""
        if job.width is not None:
            return
        key = job.tag.key
        digests = {node.tags[key].digest for node in self.cluster.nodes.values() if key in node.tags}
        if digests and job.source.digest not in digests:
            source, _ = await self.digests.choose(key)
            job.source = source if job.width is None else job.source

    def _able(self, job: EmbeddingJob, ticket: Ticket) -> list[Node]:
        found, name, source = piece_estimates(ticket, self.cluster.nodes.values(), {}), job.tag.name, job.source
        if able := [estimate.node for estimate in found if not estimate.rejected]:
            return able
        if not found:
            where = f"node {ticket.node}" if ticket.node else "any node"
            raise RequestError(404, "model_not_found", f"The model {name!r} is not on {where}.", param="model")
        reasons = [f"On {estimate.node.name}: {estimate.rejected}." for estimate in found[:_NODES_NAMED]]
        message = " ".join([f"No node can run {name}.", *reasons, *job.notes])
        holders = [estimate.node for estimate in found if estimate.tag.digest == source.digest]
        if not all(node.healthy for node in holders) or not (holders or ticket.node):
            raise RequestError(503, "no_node", message, retry_after_s=_RETRY_S)
        raise RequestError(400, "model_too_large" if holders else "other_weights", message, param="model")

    async def _wait(self, work: PieceJob, turn: asyncio.Future[Turn]) -> Placement | None:
        """Time behind the other pieces of its own request is not waiting."""
        job, now = work.job, self.scheduler.buffer.now
        deadline = job.arrival + (job.request.preferences.deadline_s or math.inf)
        while not turn.done():
            waits_from = now() if job.running else max(job.arrival, job.ran_until)
            give_up_at = min(waits_from + self.cluster.settings.routing.max_wait_s, deadline)
            if now() >= give_up_at and not (job.running and give_up_at < deadline):
                raise refusals.waited_too_long(now() - waits_from, give_up_at == deadline)
            await asyncio.wait([turn], timeout=give_up_at - now())
        return self.scheduler.placement_from(turn.result())

    async def _run(
        self,
        work: PieceJob,
        ticket: Ticket,
        placement: Placement,
        tracer: Tracer,
        timeout_multiplier: float,
        alone: bool,
    ) -> Embedded:
        node, settings = self.cluster.nodes.get(placement.node), self.cluster.settings
        if node is None or not _holds(node, placement.tag, ticket.digest):
            raise TagMissing(placement.node, f"is not known here to have {placement.tag}")
        tag = node.tags[placement.tag]
        tracer.placed_at(ticket, placement, tag, "embedding")
        window = window_for(ticket, node, tag)
        body = work.body(tag, window)
        lessons = EmbeddingLessons(self.cluster, self.discovery, placement, node, tag, window)
        lessons.dispatched()
        limits = partial(EmbeddingWatchdog, settings.timeouts, placement, node, tag, timeout_multiplier, alone)
        watchdogs: list[EmbeddingWatchdog] = []
        widths: set[int] = set()

        async def send(texts: Sequence[str]) -> Embedded:
            watchdogs.append(limits())
            embedded = await embed(self.session, node, body | {"input": texts}, watchdogs[-1])
            widths.add(embedded.vectors.shape[1])
            # The halves of a batch that had to be cut are joined, which takes vectors of one width.
            if len(widths) > 1:
                raise BadAnswer(node.name, "sent embeddings of two lengths")
            return embedded

        async def attempt() -> Embedded:
            try:
                texts = work.piece.texts
                embedded = await (embed_cut(send, texts, work.room(window)) if body["truncate"] else send(texts))
                lessons.succeeded(work, embedded.timings, sum(watchdog.paused_s for watchdog in watchdogs))
                if len(watchdogs) > 1 or not work.is_whole:
                    await self._check_weights(work.job, node, tag)
                _accept(work.job, node, embedded.vectors.shape[1])
                return embedded
            except NodeFault as fault:
                redact_texts(fault, work.piece.texts)
                lessons.failed(work, fault, body.get("options", ()))
                raise

        def ask_for_load() -> Awaitable[Embedded]:
            kept = {"keep_alive": KEPT_FOR_RETRY_S} if at_once else {}
            return embed(self.session, node, body | {"input": ()} | kept, limits())

        try:
            if placement.cold:
                at_once = expires_at_once(work.job.request)
                load = Load(self.scheduler, self.discovery, node, placement, limits().is_loaded, ask_for_load, at_once)
                embedded = await load.outliving(attempt())
            else:
                embedded = await attempt()
        except Overflow:
            work.overflowed(window)
            raise
        tracer.embedded(embedded.timings, window.tokens)
        if (wanted := work.job.request.dimensions or 0) > (width := embedded.vectors.shape[1]) > 0:
            raise invalid("dimensions", f"is {wanted}, but the vectors of {tag.name} have only {width}")
        note = f"Inputs that were too long were cut to {work.room(window)} tokens (routing.embedding_overflow)."
        if work.must_cut and note not in work.job.notes:
            work.job.notes.append(note)
        return embedded

    async def _check_weights(self, job: EmbeddingJob, node: Node, tag: Tag) -> None:
        """A reply from Ollama does not name its weights, and a pull may have replaced them since the last poll."""
        try:
            await self.discovery.relist(node)
        except NoAnswer as silence:
            raise OtherWeights(node.name, f"{silence}, so the weights of {tag.name} there are not known") from None
        if not (tag.digest == job.source.digest and _holds(node, tag.key, tag.digest)):
            raise OtherWeights(node.name, f"has other weights for {tag.name} than this request began with")


def _holds(node: Node, key: str, digest: str) -> bool:
    return key in node.tags and node.tags[key].digest == digest


def _accept(job: EmbeddingJob, node: Node, width: int) -> None:
    if job.width not in (None, width):
        raise BadAnswer(node.name, f"sent embeddings of {width} numbers, after others of {job.width}")
    job.width = width
