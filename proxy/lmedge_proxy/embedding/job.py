"""One request for embeddings on its way through the lane, and each of its pieces."""

from dataclasses import dataclass, field
from typing import Any

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.features.signature import text_hash
from lmedge_predictors.predictor import Predictions
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.ollama.chat_body import expires_at_once
from lmedge_proxy.embedding.digests import Source
from lmedge_proxy.embedding.pieces import Piece, utf8_bytes
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.job import Client
from lmedge_router.embedding.windows import Window
from lmedge_router.ticket import Ticket

_USUAL_DIMENSIONS, _BYTES_PER_NUMBER = 768, 12
# In place of a `keep_alive` of 0, which would have a node load the model again for every piece.
_BETWEEN_PIECES_S = 2.0
# A token is at least one byte, and a model adds a few of its own.
_ADDED_TOKENS = 4


@dataclass(slots=True)
class EmbeddingJob:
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


@dataclass(slots=True)
class PieceJob:
    """What lasts from one attempt at a piece to the next."""

    job: EmbeddingJob
    piece: Piece
    arrival: float
    min_window: int = 0
    must_cut: bool = False
    failed_on: set[str] = field(default_factory=set)

    @property
    def is_whole(self) -> bool:
        return len(self.piece.texts) == len(self.job.request.texts)

    def new_ticket(self) -> Ticket:
        job, piece, preferences = self.job, self.piece, self.job.request.preferences
        numbers = len(piece.texts) * (job.width or job.request.dimensions or _USUAL_DIMENSIONS)
        job.tickets += 1
        return Ticket(
            id=f"{job.id}/{job.tickets}",
            arrival=self.arrival,
            predictions=Predictions((job.tag.key,), (1.0,), (piece.tokens,), (0.0,)),
            theta=0.0,
            # With the vectors, which are most of what crosses the network.
            prompt_bytes=piece.size_bytes + numbers * _BYTES_PER_NUMBER,
            priority=preferences.priority or "interactive",
            owner=job.owner,
            user=text_hash(preferences.user or job.client.address),
            max_tokens=job.client_window,
            min_window=self.min_window,
            node=preferences.node,
            tag=job.tag.key,
            digest=job.source.digest,
            avoid=frozenset(self.failed_on),
        )

    def body(self, tag: Tag, window: Window) -> dict[str, Any]:
        request = self.job.request
        options = ({"num_batch": window.tokens} if window.widened else {}) | request.options
        options.pop("num_ctx", None)
        if window.pinned:
            options["num_ctx"] = window.tokens
        keep_alive = _BETWEEN_PIECES_S if expires_at_once(request) and not self.is_whole else request.keep_alive
        optional = {"dimensions": request.dimensions, "keep_alive": keep_alive, "options": options or None}
        given = {name: value for name, value in optional.items() if value is not None}
        return {"model": tag.name, "input": self.piece.texts, "truncate": self._truncates(window), **given}

    def overflowed(self, window: Window) -> None:
        """Readies the next attempt, with a wider window or else with leave to cut. Raises if there is neither."""
        job, room = self.job, self.room(window)
        index, longest = max(enumerate(self.piece.texts), key=lambda item: len(item[1]), default=(0, ""))
        hopeless = len(longest.split(maxsplit=job.longest_input)) > job.longest_input
        if room < job.longest_input and (job.may_cut or not hopeless):
            likely = 1 << (utf8_bytes(longest) // 4).bit_length()
            self.min_window = job.client_window or min(max(2 * room, likely), job.longest_input)
        elif job.may_cut and not self._truncates(window):
            self.must_cut = True
        else:
            advice = "Split it" if job.request.truncate is False else "Split it, or see routing.embedding_overflow"
            message = (
                f"An input is longer than the maximum context length for {job.tag.name}, which is "
                f"{max(room, job.longest_input)} tokens here. Most likely it is input[{self.piece.first + index}], "
                f"of {len(longest):,} characters. {advice}."
            )
            raise RequestError(400, "context_length_exceeded", message, param="input")

    def room(self, window: Window) -> int:
        if (batch_tokens := self.job.request.options.get("num_batch", 0)) > 0:
            return min(window.tokens, int(batch_tokens))
        return window.input_tokens

    def _truncates(self, window: Window) -> bool:
        """Only in the widest window, so that a text is cut at the same place whichever node it goes to.

        What the operator alone allows is first tried uncut, since a node does not say whether it has cut.
        """
        if not (self.must_cut or self.job.request.truncate):
            return False
        room = self.room(window)
        return room >= self.job.longest_input or all(utf8_bytes(t) + _ADDED_TOKENS <= room for t in self.piece.texts)
