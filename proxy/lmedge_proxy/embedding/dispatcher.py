"""Admits a request for embeddings, and runs each of its pieces through the attempt loop."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import expires_at_once
from lmedge_proxy.backends.faults import BadAnswer, NoAnswer, OtherWeights
from lmedge_proxy.backends.interface import Backend, Embedded
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.dispatch.loads import load_only
from lmedge_proxy.dispatch.run import Run
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.embedding.cutting import embed_cut
from lmedge_proxy.embedding.digests import Digests
from lmedge_proxy.embedding.lifecycle import EmbeddingJob, PieceLifecycle
from lmedge_proxy.embedding.naming import embedding_tag
from lmedge_proxy.embedding.pieces import Piece
from lmedge_proxy.embedding.scheduler import EmbeddingScheduler
from lmedge_proxy.errors import invalid
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.job import Client
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.embedding.windows import widest_window
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement, Ticket


@dataclass(frozen=True)
class EmbeddingDispatcher:
    cluster: Cluster
    admission: Admission
    scheduler: EmbeddingScheduler
    digests: Digests
    discovery: Discovery

    async def admit(self, request: EmbeddingRequest, tracer: Tracer, client: Client) -> EmbeddingJob:
        """Settles the tag and its digest, once for all the pieces."""
        routing, trace = self.cluster.settings.routing, tracer.trace
        self.admission.check_node(request.preferences.node)
        tag = embedding_tag(AllowedModels(self.cluster, client.models), request.model)
        source, note = await self.digests.choose(tag.key)
        holders = [node for node in self.cluster.nodes.values() if node.holds(tag.key, source.digest)]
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
        life = self._lifecycle(job, Piece(0, (), 0, 0))
        self.scheduler.check_room(life.admit())
        return life.nodes

    async def embed(self, job: EmbeddingJob, piece: Piece, tracer: Tracer) -> Embedded:
        life, at_once = self._lifecycle(job, piece), expires_at_once(job.request.keep_alive)
        return await _PieceRun(life, self.scheduler, self.discovery, tracer, at_once, self.digests).run()

    def _lifecycle(self, job: EmbeddingJob, piece: Piece) -> PieceLifecycle:
        return PieceLifecycle(job, piece, self.cluster, self.discovery.apply, self.scheduler.buffer.now())


@dataclass
class _PieceRun(Run[PieceLifecycle, EmbeddingScheduler, Embedded]):
    digests: Digests

    async def _admit(self) -> Ticket:
        """Until a vector has been kept, a request whose weights are gone from every node may take the new ones."""
        job, key = self.life.job, self.life.job.tag.key
        held = [node.holds(key, job.source.digest) for node in self.life.cluster.nodes.values() if key in node.tags]
        if job.width is None and held and not any(held):
            source, _ = await self.digests.choose(key)
            job.source = source if job.width is None else job.source
        return self.life.admit()

    async def _attempt(self, ticket: Ticket, placement: Placement) -> Embedded:
        life, job = self.life, self.life.job
        job.running += 1
        try:
            embedded = await super()._attempt(ticket, placement)
        finally:
            job.running, job.ran_until = job.running - 1, self._now()
        self.tracer.embedded(embedded.timings, life.window.tokens)
        if (wanted := job.request.dimensions or 0) > (width := embedded.vectors.shape[1]) > 0:
            raise invalid("dimensions", f"is {wanted}, but the vectors of {placement.chosen.model} have only {width}")
        note = f"Inputs that were too long were cut to {life.room} tokens (routing.embedding_overflow)."
        if life.must_cut and note not in job.notes:
            job.notes.append(note)
        return embedded

    def _placed(self, attempt: Attempt, backend: Backend) -> None:
        self.tracer.placed(attempt, "embedding")

    async def _send(self, attempt: Attempt, backend: Backend) -> Embedded:
        life, job, node, request = self.life, self.life.job, attempt.node.name, self.life.request()
        watchdogs: list[Watchdog] = []
        widths: set[int] = set()

        async def send(texts: Sequence[str]) -> Embedded:
            with self._watchdog(attempt) as watchdog:
                watchdogs.append(watchdog)
                embedded = await backend.embed(replace(request, texts=tuple(texts)), attempt.tag, life.window, watchdog)
            widths.add(embedded.vectors.shape[1])
            # The halves of a batch that had to be cut are joined, which takes vectors of one width.
            if len(widths) > 1:
                raise BadAnswer(node, "sent embeddings of two lengths")
            return embedded

        embedded = await (embed_cut(send, request.texts, life.room) if request.truncate else send(request.texts))
        life.succeeded(attempt, embedded.timings, sum(each.paused_s for each in watchdogs), self._now())
        if len(watchdogs) > 1 or not life.is_whole:
            await self._check_weights(attempt)
        if job.width not in (None, width := embedded.vectors.shape[1]):
            raise BadAnswer(node, f"sent embeddings of {width} numbers, after others of {job.width}")
        job.width = width
        return embedded

    async def _load(self, attempt: Attempt, backend: Backend) -> None:
        request = load_only(replace(self.life.request(), keep_alive=self.life.job.request.keep_alive))
        with self._watchdog(attempt) as watchdog:
            await backend.embed(request, attempt.tag, self.life.window, watchdog)

    async def _check_weights(self, attempt: Attempt) -> None:
        """A node's reply does not name its weights, and a pull may have replaced them since the last poll."""
        node, tag = attempt.node, attempt.tag
        try:
            listed = await self.discovery.backend(node).list_tags(self.life.cluster.settings.access.cloud_models)
        except NoAnswer as silence:
            raise OtherWeights(node.name, f"{silence}, so the weights of {tag.name} there are not known") from None
        attempt.report(replace(listed, version=None), self._now())
        is_source = tag.digest == self.life.job.source.digest or node.is_vouched_for(tag.key)
        if not (is_source and node.holds(tag.key, tag.digest)):
            raise OtherWeights(node.name, f"has other weights for {tag.name} than this request began with")
