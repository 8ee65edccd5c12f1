"""Which failures are worth another attempt."""

from lmedge_proxy.backends import faults
from lmedge_router.ticket import Placement

_MOST_REPEATS, _MOST_NODES = 3, 8
_PAUSE_S = 0.2
# After one of these the same candidate is not chosen for the same reason again, so the first on each is free.
_RULING_OUT = faults.Unreachable, faults.TagMissing, faults.OutOfMemory, faults.TagFault, faults.Misdescribed
# These say nothing against the node, so they use up repeats and not nodes.
_BLAMELESS = faults.SharedWindowFull, faults.CannotResume


class RetryBudget:
    """One request's retries.

    A request may pass any number of nodes that are off or lack room, since that is not its doing. Any other failure
    might be, above all one in mid-answer, so those are counted, and the request cannot go round the whole cluster.
    """

    def __init__(self, drops_turns: bool = False, has_tools: bool = False) -> None:
        self._drops_turns, self._has_tools = drops_turns, has_tools
        self._ruled_out: tuple[tuple[str, str], ...] = ()
        self._failed: dict[str, int] = {}  # by node
        self._overflowed = False
        self._repeats = 0
        self.timeout_multiplier = 1.0  # for the next attempt's limits on silence
        self.pause_s = 0.0  # before the next attempt

    def take(self, fault: faults.NodeFault, placement: Placement, has_content: bool = False) -> bool:
        """Returns whether the request may be placed again. `has_content` says that the answer had begun."""
        node, self.pause_s = placement.node, 0.0
        if isinstance(fault, faults.BadRequest):
            return False
        if isinstance(fault, faults.LocalFailure):
            # A shortage on this machine would most likely fail the next attempt too, so it gets a moment to pass.
            self.pause_s = _PAUSE_S * (self._repeats + 1)
        elif isinstance(fault, faults.Overflow):
            # Retry once with the node's token count. A shortened prompt's length is an estimate, so it may take more.
            if self._overflowed and not self._drops_turns:
                return False
            # Ollama before 0.30 gives no count, so the window may have to double more than once.
            self._overflowed = bool(fault.prompt_tokens)
        elif isinstance(fault, _RULING_OUT):
            if (node, placement.tag) not in self._ruled_out:
                self._ruled_out += ((node, placement.tag),)
                return True
        # Nothing of a tool call is passed on until it is whole, so a bad one counts as a failure in mid-answer.
        elif not (
            has_content or isinstance(fault, _BLAMELESS) or (self._has_tools and isinstance(fault, faults.BadAnswer))
        ):
            return self._take_node(node, isinstance(fault, faults.NodeTimeout))
        self._repeats += 1
        return self._repeats <= _MOST_REPEATS

    def _take_node(self, node: str, timed_out: bool) -> bool:
        self._failed[node] = self._failed.get(node, 0) + 1
        if self._failed[node] == 1:
            # A node that timed out may only have been slower than was thought, and so may the next.
            self.timeout_multiplier = 2.0 if timed_out else self.timeout_multiplier
            return len(self._failed) <= _MOST_NODES
        # The request came back to a node that had failed it, so there is no other. A runner takes a moment to restart.
        self.pause_s = _PAUSE_S * self._failed[node]
        return not timed_out and sum(self._failed.values()) <= _MOST_REPEATS
