"""One epoch's decision, by the policy that the settings name.

Nothing here does I/O, reads a clock or changes its arguments.
"""

from collections.abc import Iterator, Sequence

from lmedge_config.schema import PolicyName
from lmedge_router.costing.assessment import Assessment
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.policies.balancers import LeastConnections, LoadAware, Random
from lmedge_router.policies.bilp import Bilp
from lmedge_router.policies.interface import Policy
from lmedge_router.policies.lookahead import Lookahead
from lmedge_router.policies.paper import Paper
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket

POLICIES: dict[PolicyName, Policy] = {
    "lmedge": Lookahead(),
    "paper": Paper(),
    "bilp": Bilp(),
    "random": Random(),
    "load-aware": LoadAware(),
    "least-connections": LeastConnections(),
}


def plan(
    tickets: Sequence[Ticket], cluster: ClusterView, now: float, known: Assessment | None = None
) -> list[Placement]:
    """The placements to dispatch now. A ticket without one is deferred to the next epoch.

    `known` is an earlier assessment, which is used again if it is of these tickets and nothing has changed since.
    """
    return POLICIES[cluster.routing.policy].plan(tickets, cluster, now, known)


def assess(ticket: Ticket, cluster: ClusterView) -> Assessment:
    """Which candidates a ticket may use at all. It takes no account of waiting, and so of deadlines."""
    return Assessment([ticket], cluster, cluster.candidates.resident_window)


def forecast(ticket: Ticket, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> CostEstimate:
    """How the candidates would stand for a ticket that joined those waiting."""
    estimates = POLICIES[cluster.routing.policy].estimates([*waiting, ticket], cluster, now)
    return next(estimate for estimate in estimates if estimate.ticket is ticket)


def hopeless(tickets: Sequence[Ticket], cluster: ClusterView, now: float) -> Iterator[CostEstimate]:
    """The tickets for which every candidate is ruled out. Each estimate is valid until the next is taken."""
    return (each for each in POLICIES[cluster.routing.policy].estimates(tickets, cluster, now) if each.hopeless)
