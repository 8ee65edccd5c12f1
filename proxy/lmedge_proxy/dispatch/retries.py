"""Which failures before the first token are worth another placement."""

from lmedge_proxy.ollama.faults import ConnectionLost, NodeFault, OutOfMemory, Overflow, TagMissing, Unreachable
from lmedge_router.ticket import Placement

_MOST_REPEATS = 3


class Retries:
    """One request's allowance.

    A failure that rules its candidate out is free the first time, so that a request gets past any number of nodes
    that are off or too small. Any other may be the request's own doing, and must not go round the whole cluster.
    """

    def __init__(self, drops_turns: bool) -> None:
        self._drops_turns = drops_turns
        self._ruled_out: set[tuple[str, str]] = set()
        self._repeats = 0
        self._overflowed = False

    def take(self, fault: NodeFault, placement: Placement) -> bool:
        """Returns whether the request may be placed again."""
        if isinstance(fault, Unreachable | TagMissing | OutOfMemory):
            if (candidate := (placement.node, placement.tag)) not in self._ruled_out:
                self._ruled_out.add(candidate)
                return True
        elif isinstance(fault, Overflow):
            # One try with the true count settles it, unless turns are dropped, which is by estimate again.
            if self._overflowed and not self._drops_turns:
                return False
            self._overflowed = True
        elif not isinstance(fault, ConnectionLost):
            return False
        self._repeats += 1
        return self._repeats <= _MOST_REPEATS
