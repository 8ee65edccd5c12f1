"""The life of one chat, or of one piece of a batch of embeddings.

    admit -> time_left_s, while it waits -> place -> the Attempt's own methods, as the node answers
      ^                                                   |
      +------------------ may_retry <----- failed <-------+

`dispatch/run.py` and the simulator both call these methods. One that raises RequestError has ended the request.
"""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto

from lmedge_config.schema import Priority
from lmedge_proxy.backends.faults import NodeFault, TagMissing
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.attempt import Apply, Attempt
from lmedge_proxy.lifecycle.classification import Consequences
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.lifecycle.silence import SilenceLimit
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Placement, Ticket


class Progress(Enum):
    """How far the answer had got when its attempt failed."""

    NOTHING = auto()
    HELD_BACK = auto()  # it had text or a call, which LMEdge can still discard
    COMMITTED = auto()  # the client has part of it


class Preempted(RequestError):
    def __init__(self) -> None:
        super().__init__(503, "preempted", "A chat needed the slot.")


class Lifecycle(ABC):
    """Each kind adds `admit`, which makes a ticket for the first attempt, for a retry, or for changed candidates."""

    def __init__(self, cluster: Cluster, apply: Apply, budget: RetryBudget, deadline: float | None) -> None:
        self.cluster, self.apply, self.budget, self._deadline = cluster, apply, budget, deadline or math.inf
        self.keeps_load = True  # a load that the request began goes on if its client leaves
        self.failed_on: set[str] = set()  # the nodes that its next ticket avoids

    def time_left_s(self, now: float) -> float:
        """How much longer the request may wait for a slot. Raises once it has waited too long."""
        routing, since = self.cluster.settings.routing, self._waiting_since(now)
        if is_background := self._priority == "background":
            # Nobody waits for background work, so only the time in which the whole cluster stands still counts.
            since = max([since, *(node.used_at for node in self.cluster.nodes.values())])
        give_up_at = min(since + (routing.background_stall_s if is_background else routing.max_wait_s), self._deadline)
        if now < give_up_at:
            return give_up_at - now
        if give_up_at == self._deadline:
            raise refusals.missed_deadline(now - self._waiting_since(now))
        raise (refusals.stood_still if is_background else refusals.waited_too_long)(now - since)

    def place(self, ticket: Ticket, placement: Placement, now: float) -> Attempt:
        """Raises TagMissing if the placement is another replica's, and names a node or tag that is unknown here."""
        node = self.cluster.nodes.get(placement.node)
        if not (
            node and placement.tag in node.tags and (not ticket.digest or node.holds(placement.tag, ticket.digest))
        ):
            raise TagMissing(placement.node, f"is not known here to have {placement.tag}")
        return Attempt(ticket, placement, node, self.cluster.history, self.apply, now)

    @abstractmethod
    def silence_limit(self, attempt: Attempt, multiplier: float) -> SilenceLimit: ...

    def failed(self, attempt: Attempt, fault: NodeFault, now: float) -> None:
        """Reports what the fault says about the node. It is called even if the client has left."""
        changes, avoid_node = self._classify(attempt, fault, now)
        if not attempt.is_outdated:
            self.failed_on |= {attempt.node.name} if avoid_node else set()
            for change in changes:
                attempt.report(change, now)

    @abstractmethod
    def may_retry(self, error: NodeFault | Preempted, placement: Placement, progress: Progress, now: float) -> bool:
        """If so, the request is admitted again after `budget.pause_s`. Otherwise the error is its end."""

    @property
    @abstractmethod
    def _priority(self) -> Priority | None: ...

    @abstractmethod
    def _waiting_since(self, now: float) -> float: ...

    @abstractmethod
    def _classify(self, attempt: Attempt, fault: NodeFault, now: float) -> Consequences: ...
