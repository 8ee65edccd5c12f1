"""One try of a request on one node, and the feedback that it gives about that node."""

from collections.abc import Callable

from msgspec.structs import replace

from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_router.state.changes import Loading, NodeChange, Paced, Running, Succeeded
from lmedge_router.state.node import Node, route_to
from lmedge_router.ticket import Placement, Ticket

# After this many tokens and seconds, a stream's own pace is a better guide than a guess.
PACE_TOKENS, PACE_S = 16, 1.0

# Passes a change to `Cluster.apply`, and carries out its effects.
Apply = Callable[[Node, NodeChange, float], object]


class Attempt:
    def __init__(self, ticket: Ticket, placement: Placement, node: Node, apply: Apply, now: float) -> None:
        self.ticket, self.placement, self.node, self.began = ticket, placement, node, now
        self.tag: Tag = node.tags[placement.tag]
        self.pinned_window = placement.window if placement.pin_window else None  # None leaves the node its default
        self.first_token_at: float | None = None
        self.tokens = 0  # since the first read
        self.is_abandoned = False  # its client has left, and it goes on only to finish loading the model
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
        return self.pinned_window or self.node.default_window(self.tag)

    def is_loaded(self) -> bool:
        """Whether the node's listing shows that the model has finished loading."""
        node, cold = self.node, self.placement.cold
        if not node.healthy or (cold and node.traits_of(self.tag).lists_while_loading):
            return not cold
        resident = node.resident.get(self.tag.weights)
        # While a model is loaded again with another window, a listing can still show the old one.
        return resident is not None and (resident.window == self.window or not cold)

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
            self.first_token_at = now
            self.loaded(self.placement.window, now)
            return
        self.tokens += tokens
        if not (self._is_paced or paused_s) and self.tokens >= PACE_TOKENS and now >= self.first_token_at + PACE_S:
            self._is_paced = True
            self.report(Paced(self.tag, self.tokens / (now - self.first_token_at), self.placement.other_streams), now)

    def succeeded(self, now: float) -> None:
        self.report(Succeeded(self.tag.key, self.began), now)

    def timed(self, given: Timings, now: float) -> Timings:
        """The node's timings. If it reports none, the time before the first token counts as load or as prefill."""
        if self.node.traits_of(self.tag).reports_timings:
            return given
        quiet_s, total_s = (self.first_token_at or now) - self.began, now - self.began
        load_s = quiet_s if self.placement.cold else 0.0
        return replace(given, load_s=load_s, prefill_s=quiet_s - load_s, decode_s=total_s - quiet_s, total_s=total_s)
