"""Which failures are worth another placement, while the client has none of the answer."""

from collections import Counter

from lmedge_proxy.backends.faults import (
    BadAnswer,
    BadRequest,
    LocalFailure,
    NodeFault,
    NodeTimeout,
    OutOfMemory,
    Overflow,
    TagFault,
    TagMissing,
    Unreachable,
)
from lmedge_router.ticket import Placement

_MOST_REPEATS = 3
_MOST_NODES = 8
_PAUSE_S = 0.2


class RetryBudget:
    """One request's allowance.

    It gets past any number of nodes that are off or lack room, since those are not its doing. Any other failure
    might be, above all one in mid-answer, and must not go round the whole cluster.
    """

    def __init__(self, drops_turns: bool, has_tools: bool = False) -> None:
        self._has_tools = has_tools
        self._drops_turns = drops_turns
        self._ruled_out: set[tuple[str, str]] = set()
        self._failed: Counter[str] = Counter()
        self._overflowed = False
        self._repeats = 0
        self.timeout_multiplier = 1.0
        self.pause_s = 0.0

    def take(self, fault: NodeFault, placement: Placement, had_tokens: bool = False) -> bool:
        """Returns whether the request may be placed again."""
        node, self.pause_s = placement.node, 0.0
        if isinstance(fault, BadRequest):
            return False
        if isinstance(fault, LocalFailure):
            # A shortage here would most likely fail the next node too, so it is given a moment to pass.
            self.pause_s = _PAUSE_S * (self._repeats + 1)
        elif isinstance(fault, Overflow):
            # One try with the true count settles it, unless turns are dropped, which is by estimate again.
            if self._overflowed and not self._drops_turns:
                return False
            # Ollama before 0.30 gives no count, so the window may have to double more than once.
            self._overflowed = bool(fault.prompt_tokens)
        elif isinstance(fault, Unreachable | TagMissing | OutOfMemory | TagFault):
            if (node, placement.tag) not in self._ruled_out:
                self._ruled_out.add((node, placement.tag))
                return True
        # A tool call is written unseen, so one that goes wrong is a failure in mid-answer with no token to show.
        elif not (had_tokens or (self._has_tools and isinstance(fault, BadAnswer))):
            return self._take_node(node, isinstance(fault, NodeTimeout))
        self._repeats += 1
        return self._repeats <= _MOST_REPEATS

    def _take_node(self, node: str, silent: bool) -> bool:
        self._failed[node] += 1
        if self._failed[node] == 1:
            # The node may only have been slower than was thought.
            self.timeout_multiplier = 2.0 if silent else self.timeout_multiplier
            return len(self._failed) <= _MOST_NODES
        # It came back to this node, so there is no other. A runner takes a moment to start again.
        self.pause_s = _PAUSE_S * self._failed[node]
        return not silent and self._failed.total() <= _MOST_REPEATS
