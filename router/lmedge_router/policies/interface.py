"""What a policy is. None does I/O, reads a clock or changes its arguments."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

from lmedge_router.costing.assessment import Assessment
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket


class Policy(ABC):
    fixed_epochs: ClassVar[bool] = False  # it plans only at the end of each epoch, unless routing.epochs is set
    slow: ClassVar[bool] = False  # it must not run on an event loop
    looks_ahead: ClassVar[bool] = False  # it may leave a slot idle, to wait for a better one

    @abstractmethod
    def plan(
        self, tickets: Sequence[Ticket], cluster: ClusterView, now: float, known: Assessment | None = None
    ) -> list[Placement]: ...

    @abstractmethod
    def estimates(self, tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[CostEstimate]:
        """Each ticket's ranked candidates. An estimate is valid only until the next is taken."""
