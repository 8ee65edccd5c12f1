"""The lifecycle of one piece of a request for embeddings. It has its own rules for waiting and for long inputs."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from lmedge_config.schema import Priority
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.features.signature import text_hash
from lmedge_predictors.observation import Timings
from lmedge_predictors.predictor import Predictions
from lmedge_predictors.request import expires_at_once
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NodeFault, Overflow
from lmedge_proxy.backends.prompt_redaction import redact_texts
from lmedge_proxy.embedding.digests import Source
from lmedge_proxy.embedding.pieces import Piece, utf8_bytes
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.attempt import Apply, Attempt
from lmedge_proxy.lifecycle.base import Lifecycle, Preempted, Progress
from lmedge_proxy.lifecycle.classification import LOAD_OPTIONS, Consequences, classify_failure
from lmedge_proxy.lifecycle.job import Client
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.lifecycle.silence import SilenceLimit, extra_for_embedding
from lmedge_router.embedding.costs import piece_estimates
from lmedge_router.embedding.windows import widest_window, window_for
from lmedge_router.state.changes import Embedded, Unloaded
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement, Ticket

_USUAL_DIMENSIONS, _BYTES_PER_NUMBER = 768, 12
# This replaces a `keep_alive` of 0, which would have a node load the model again for every piece.
_BETWEEN_PIECES_S = 2.0
# A token is at least one byte, and a model adds a few of its own.
_ADDED_TOKENS = 4
# A quicker load than this is only Ollama's health check of a model that was loaded after all.
_FASTEST_LOAD_GB_S = 30.0
_RETRY_S, _NODES_NAMED = 3, 5


@dataclass(slots=True)
class EmbeddingJob:
    """What the pieces of one request share."""

    id: str
    owner: str
    client: Client
    request: EmbeddingRequest
    arrival: float
    tag: Tag
    source: Source
    may_cut: bool
    client_window: int | None  # its `num_ctx`, within the limits
    longest_input: int  # in tokens, with the widest window that it may have
    notes: list[str]
    width: int | None = None  # of the vectors so far
    tickets: int = 0
    running: int = 0
    ran_until: float = 0.0  # when one of its pieces last had a node


class PieceLifecycle(Lifecycle):
    def __init__(self, job: EmbeddingJob, piece: Piece, cluster: Cluster, apply: Apply, now: float) -> None:
        deadline_s = job.request.preferences.deadline_s
        super().__init__(cluster, apply, RetryBudget(), deadline_s and job.arrival + deadline_s)
        self.job, self._piece, self._arrival = job, piece, now
        self.is_whole = len(piece.texts) == len(job.request.texts)
        self.nodes: list[Node] = []  # those that could take it when it was last admitted
        self.must_cut = False
        self._min_window = 0

    def admit(self) -> Ticket:
        job, piece, preferences = self.job, self._piece, self.job.request.preferences
        numbers = len(piece.texts) * (job.width or job.request.dimensions or _USUAL_DIMENSIONS)
        job.tickets += 1
        ticket = Ticket(
            id=f"{job.id}/{job.tickets}",
            arrival=self._arrival,
            predictions=Predictions((job.tag.key,), (1.0,), (piece.tokens,), (0.0,)),
            theta=0.0,
            # The vectors are counted too, since they are most of what crosses the network.
            prompt_bytes=piece.size_bytes + numbers * _BYTES_PER_NUMBER,
            priority=preferences.priority or "interactive",
            owner=job.owner,
            user=text_hash(preferences.user or job.client.address),
            max_tokens=job.client_window,
            min_window=self._min_window,
            node=preferences.node,
            tag=job.tag.key,
            digest=job.source.digest,
            avoid=frozenset(self.failed_on),
        )
        self.nodes = self._able_nodes(ticket)
        return ticket

    def place(self, ticket: Ticket, placement: Placement, now: float) -> Attempt:
        attempt = super().place(ticket, placement, now)
        self.window = window_for(ticket, attempt.node, attempt.tag)
        batch_tokens = int(self.job.request.options.get("num_batch", 0))
        # This is the longest input that the attempt can take, in tokens.
        self.room = min(self.window.tokens, batch_tokens) if batch_tokens > 0 else self.window.input_tokens
        return attempt

    def request(self) -> EmbeddingRequest:
        """What the node is asked in this attempt."""
        request = self.job.request
        is_kept = expires_at_once(request.keep_alive) and not self.is_whole
        keep_alive = _BETWEEN_PIECES_S if is_kept else request.keep_alive
        return replace(request, texts=tuple(self._piece.texts), truncate=self._truncates(), keep_alive=keep_alive)

    def silence_limit(self, attempt: Attempt, multiplier: float) -> SilenceLimit:
        timeouts, alone = self.cluster.settings.timeouts, len(self.nodes) == 1
        return SilenceLimit(timeouts, attempt, extra_for_embedding(attempt, timeouts), multiplier, alone)

    def succeeded(self, attempt: Attempt, timings: Timings, paused_s: float, now: float) -> None:
        tag, placement = attempt.tag, attempt.placement
        attempt.succeeded(now)
        # A pause of LMEdge's own is known only roughly, so after one the node's timing is used alone.
        outside_s = math.inf if paused_s else timings.load_s + placement.chosen.cost.network_s
        time_s = max(now - attempt.began - outside_s, timings.total_s - timings.load_s)
        loaded = placement.cold and timings.load_s > tag.file_bytes / 1e9 / _FASTEST_LOAD_GB_S
        measured = Embedded(tag, self._widened, placement.prompt_tokens, time_s, timings.load_s if loaded else 0)
        attempt.report(measured, now)
        if self.is_whole and expires_at_once(self.job.request.keep_alive):
            attempt.report(Unloaded(tag), now)
        else:
            self._loaded(attempt, now)

    def may_retry(self, error: NodeFault | Preempted, placement: Placement, progress: Progress, now: float) -> bool:
        """An overflow takes nothing from the budget, since each one widens the window, allows cutting, or is final."""
        if not isinstance(error, Overflow):
            return isinstance(error, NodeFault) and self.budget.take(error, placement)
        job = self.job
        index, longest = max(enumerate(self._piece.texts), key=lambda item: len(item[1]), default=(0, ""))
        hopeless = len(longest.split(maxsplit=job.longest_input)) > job.longest_input
        if self.room < job.longest_input and (job.may_cut or not hopeless):
            likely = 1 << (utf8_bytes(longest) // 4).bit_length()
            self._min_window = job.client_window or min(max(2 * self.room, likely), job.longest_input)
        elif job.may_cut and not self._truncates():
            self.must_cut = True
        else:
            advice = "Split it" if job.request.truncate is False else "Split it, or see routing.embedding_overflow"
            message = (
                f"An input is longer than the maximum context length for {job.tag.name}, which is "
                f"{max(self.room, job.longest_input)} tokens here. Most likely it is "
                f"input[{self._piece.first + index}], of {len(longest):,} characters. {advice}."
            )
            raise RequestError(400, "context_length_exceeded", message, param="input")
        return True

    @property
    def _widened(self) -> int:
        return self.window.tokens if self.window.widened else 0

    @property
    def _priority(self) -> Priority | None:
        return self.job.request.preferences.priority

    def _waiting_since(self, now: float) -> float:
        """Time behind the other pieces of its own request is not waiting."""
        return now if self.job.running else max(self.job.arrival, self.job.ran_until)

    def _classify(self, attempt: Attempt, fault: NodeFault, now: float) -> Consequences:
        redact_texts(fault, self._piece.texts)
        if isinstance(fault, Overflow) and not attempt.is_outdated:
            attempt.report(Embedded(attempt.tag, self._widened), now)
            self._loaded(attempt, now)
            if self.window.is_fixed and 0 < fault.window < self.room:
                # llama-server takes no input longer than its batch, whose size only such a refusal shows.
                attempt.loaded(fault.window, now, is_default=True)
                key, self.room = attempt.tag.key, fault.window
                widest = max(
                    (widest_window(node, node.tags[key]) for node in self.nodes if key in node.tags), default=0
                )
                self.job.longest_input = min(self.job.longest_input, max(widest, self.room))
        # A widened window counts as risky, so that one huge input cannot open a node's breaker for everyone.
        is_risky = self.window.widened or not LOAD_OPTIONS.isdisjoint(self.job.request.options)
        return classify_failure(fault, attempt, self.job.id, is_risky)

    def _loaded(self, attempt: Attempt, now: float) -> None:
        if attempt.placement.cold or attempt.tag.weights not in attempt.node.resident:
            attempt.loaded(self.window.tokens, now)

    def _truncates(self) -> bool:
        """A text is cut only in the widest window, so that it is cut at the same place whichever node it goes to.

        If only the settings allow cutting, the text is first tried whole, since a node does not say whether it has cut.
        """
        if not (self.must_cut or self.job.request.truncate):
            return False
        is_widest = self.room >= self.job.longest_input
        return is_widest or all(utf8_bytes(text) + _ADDED_TOKENS <= self.room for text in self._piece.texts)

    def _able_nodes(self, ticket: Ticket) -> list[Node]:
        found, name = piece_estimates(ticket, self.cluster.nodes.values(), {}), self.job.tag.name
        if able := [each.node for each in found if not each.rejected]:
            return able
        if not found:
            where = f"node {ticket.node}" if ticket.node else "any node"
            raise RequestError(404, "model_not_found", f"The model {name!r} is not on {where}.", param="model")
        reasons = [f"On {each.node.name}: {each.rejected}." for each in found[:_NODES_NAMED]]
        message = " ".join([f"No node can run {name}.", *reasons, *self.job.notes])
        holders = [each.node for each in found if each.node.holds(each.tag.key, ticket.digest)]
        if not all(node.usable for node in holders) or not (holders or ticket.node):
            raise RequestError(503, "no_node", message, retry_after_s=_RETRY_S)
        raise RequestError(400, "model_too_large" if holders else "other_weights", message, param="model")
