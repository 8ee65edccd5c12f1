"""Decides whether, and where, an answer may go on after its node has failed with part of it sent."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends import faults
from lmedge_proxy.backends.resuming import Begun
from lmedge_proxy.events import Delta, Event
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_router.state.cluster import Cluster

# Ollama ends an answer after about 30 equal pieces. On another node the model would only go on repeating itself.
_REPEATS = 20
# After these the node is as good as before, and may finish the answer itself.
_NOT_THE_NODES_FAULT = faults.SharedWindowFull, faults.LocalFailure, faults.Overflow, faults.Misdescribed


def is_resumable(request: ChatRequest, sent: Sequence[Event], fault: faults.NodeFault) -> bool:
    """A schema's grammar would start afresh, and a model that has made a call cannot be told so in mid-answer."""
    if request.format or request.must_call_tool or any(isinstance(event, ToolCall) for event in sent):
        return False
    pieces = [event.text + event.reasoning for event in sent if isinstance(event, Delta)]
    if isinstance(fault, faults.BadAnswer):
        is_looping = len(pieces) >= _REPEATS and len({piece.strip() for piece in pieces[-_REPEATS:]}) == 1
        return fault.code == "incomplete_answer" and not is_looping and any(pieces)
    return any(pieces) and not isinstance(fault, faults.BadRequest | faults.Overflow)


@dataclass
class Resumption:
    """What one broken answer keeps, through all the attempts to finish it."""

    tag: Tag
    # The status, code and message of the latest break. The fault is not kept, since its traceback holds the prompt.
    cause: tuple[int, str, str] = (0, "", "")
    begun: Begun = field(default_factory=lambda: Begun("", "", 0, is_exact=True))
    broke_on: list[str] = field(default_factory=list)
    ruled_out: set[str] = field(default_factory=set)
    written_s: float = 0.0
    _pieces: int = 0

    def note_break(
        self, request: ChatRequest, sent: Sequence[Event], attempt: Attempt, fault: faults.NodeFault, now: float
    ) -> None:
        deltas = [event for event in sent if isinstance(event, Delta)]
        text, reasoning = "".join(each.text for each in deltas), "".join(each.reasoning for each in deltas)
        prompt_tokens, tokens = fault.token_counts
        # A node that was already resuming has counted the earlier part of the answer as prompt.
        prompt_tokens = self.begun.prompt_tokens if self._pieces else prompt_tokens
        is_exact = bool(tokens) or (attempt.traits.streams_tokens and not _may_join_tokens(request, text, reasoning))
        tokens = self.begun.tokens + max(tokens, len(deltas) - self._pieces)
        self.begun, self._pieces = Begun(text, reasoning, tokens, is_exact, prompt_tokens), len(deltas)
        self.cause = fault.status, fault.code, fault.message
        self.broke_on.append(attempt.node.name)
        self.written_s += now - (attempt.first_token_at or now)

    def note_failure(self, node: str, fault: faults.NodeFault) -> None:
        if not isinstance(fault, _NOT_THE_NODES_FAULT):
            self.ruled_out.add(node)

    def nodes(self, cluster: Cluster, pinned: str | None) -> set[str]:
        """Those that are up, have the same weights, and may be able to continue an answer."""
        return {
            name
            for name, node in cluster.nodes.items()
            if node.usable and name not in self.ruled_out and pinned in (None, name)
            if (tag := node.tags.get(self.tag.key)) and node.traits_of(tag).resumes and not tag.is_cloud
            if tag.digest == self.tag.digest or tag.weights == self.tag.weights
        }

    def total_timings(self, rest: Timings) -> Timings:
        """The account of the whole answer. The node that finished it counted the first part as prompt."""
        return replace(
            rest,
            prompt_tokens=self.begun.prompt_tokens or max(rest.prompt_tokens - self.begun.tokens, 0),
            answer_tokens=rest.answer_tokens + self.begun.tokens,
            decode_s=rest.decode_s + self.written_s,
            total_s=rest.total_s + self.written_s,
            cached_tokens=None,
        )

    def note(self, node: str) -> str:
        return f"The answer broke off on node {', then on '.join(self.broke_on)}, and was resumed on node {node}."


def _may_join_tokens(request: ChatRequest, text: str, reasoning: str) -> bool:
    """A server holds back part of a character, or the start of a tag, call or stop word, until the next token."""
    openings = {"<", "[", *(word[0] for word in request.options.get("stop", ()))}
    return bool(reasoning or request.tools or not text.isascii() or not openings.isdisjoint(text))
