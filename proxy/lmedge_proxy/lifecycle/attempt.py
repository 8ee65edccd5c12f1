"""One try of a request on one node, and the feedback that it gives about that node."""

from collections.abc import Callable

from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_router.state.changes import Loading, NodeChange, Paced, Running, Succeeded
from lmedge_router.state.history import History
from lmedge_router.state.node import Node, route_to
from lmedge_router.ticket import Placement, Ticket

# After this many tokens and seconds, a stream's own pace is a better guide than a guess.
PACE_TOKENS, PACE_S = 16, 1.0
# A mean over less time than this would mostly show how late the scheduler noted each start and end.
_LEAST_MEAN_S = 0.02

# Passes a change to `Cluster.apply`, and carries out its effects.
Apply = Callable[[Node, NodeChange, float], object]


class Attempt:
    def __init__(
        self, ticket: Ticket, placement: Placement, node: Node, history: History, apply: Apply, now: float
    ) -> None:
        self.ticket, self.placement, self.node, self.began = ticket, placement, node, now
        self.tag: Tag = node.tags[placement.tag]
        self.traits = node.traits_of(self.tag)
        self.pinned_window = placement.window if placement.pin_window else None  # None leaves the node its default
        self.first_token_at: float | None = None
        self.tokens = 0  # since the first read
        self.is_abandoned = False  # its client has left, and it goes on only to finish loading the model
        self._history, self._stream_s = history, 0.0  # the node's `stream_s` at the first token
        self._apply, self._route, self._is_paced = apply, route_to(node.settings), False

    @property
    def had_tokens(self) -> bool:
        """Whether the node has sent anything. The client may still have nothing, as in a forced tool call."""
        return self.first_token_at is not None

    @property
    def is_outdated(self) -> bool:
        """Whether a reload has since changed how the node is reached. A failure then says nothing about it."""
        return self._route != route_to(self.node.settings)

    @property
    def window(self) -> int:
        return self.pinned_window or self.node.default_window(self.node.tags.get(self.tag.key, self.tag))

    def is_loaded(self) -> bool:
        """Whether the node's listing shows that the model has finished loading."""
        node, cold = self.node, self.placement.cold
        if not node.healthy or (cold and self.traits.lists_while_loading):
            return not cold
        resident = node.resident.get(self.tag.weights)
        # While a model is loaded again with another window, a listing can still show the old one.
        return resident is not None and (resident.window == self.window or not (cold and self.traits.sets_window))

    def report(self, change: NodeChange, now: float) -> None:
        self._apply(self.node, change, now)

    def sent(self, now: float) -> None:
        if self.placement.cold:
            self.report(Loading(self.tag), now)

    def loaded(self, window: int, now: float, is_default: bool = False) -> None:
        self.report(Running(self.tag, window, self.placement.pin_window, is_default), now)

    def streamed(self, tokens: int, now: float, paused_s: float = 0.0) -> None:
        """Is called for each read. `paused_s` is how long LMEdge itself has stood still, which spoils the pace."""
        if self.first_token_at is None:
            self.first_token_at, self._stream_s = now, self._history.stream_s(self.node.name, now)
            self.loaded(self.placement.window, now)
            return
        self.tokens += tokens
        if not (self._is_paced or paused_s) and self.tokens >= PACE_TOKENS and now >= self.first_token_at + PACE_S:
            self._is_paced = True
            self.report(Paced(self.tag, self.tokens / (now - self.first_token_at), self.other_streams(now)), now)

    def other_streams(self, now: float) -> float:
        """How many other requests the node has had beside this one, as a mean since its first token."""
        if self.first_token_at is None or now < self.first_token_at + _LEAST_MEAN_S or self.node.slots == 1:
            return self.placement.other_streams
        streams = (self._history.stream_s(self.node.name, now) - self._stream_s) / (now - self.first_token_at)
        return round(max(streams - 1, 0), 2)

    def succeeded(self, now: float) -> None:
        self.report(Succeeded(self.tag.key, self.began), now)

    def note_prefill(self, timings: Timings) -> None:
        self._history.conversations.note_prefill(self.placement, timings)

    def timed(self, given: Timings, now: float) -> Timings:
        """The node's timings. What a server other than Ollama leaves out is taken from the stream's own clock."""
        if self.traits.reports_timings:
            return given
        quiet_s, total_s = (self.first_token_at or now) - self.began, now - self.began
        # The time before the first token is put down to the load, if there was one, and otherwise to the prefill.
        prefill_s = given.prefill_s or (0.0 if self.placement.cold else quiet_s)
        load_s = max(quiet_s - prefill_s, 0.0) if self.placement.cold else 0.0
        # The first token took no part of the time since. An answer that came in one read shows only its whole time.
        count = given.answer_tokens
        own_s = (total_s - quiet_s) * count / max(count - 1, 1) if self.tokens > 1 else total_s - load_s
        prompt_tokens = given.prompt_tokens or round(self.placement.prompt_tokens)
        return Timings(prompt_tokens, count, load_s, prefill_s, given.decode_s or own_s, total_s, given.cached_tokens)
