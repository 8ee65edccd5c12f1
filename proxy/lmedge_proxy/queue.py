"""Who waits and who runs, for the page."""

from itertools import islice

from msgspec import Struct

from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.ticket import request_id_of

_LISTED = 50


class Waiting(Struct):
    position: int
    id: str
    owner: str | None
    priority: str
    waited_s: float
    # As planned now. A later arrival may still go first.
    expected_wait_s: float | None = None
    node: str | None = None
    model: str | None = None


class Running(Struct):
    id: str
    owner: str | None
    priority: str
    node: str
    model: str
    running_s: float
    predicted_s: float


class Queue(Struct):
    waiting_total: int
    waiting: list[Waiting]
    running: list[Running]


def queue_of(scheduler: Scheduler) -> Queue:
    now, (waiting, running) = scheduler.buffer.now(), scheduler.backlog
    return Queue(
        waiting_total=len(waiting),
        waiting=[_waiting(place, each, now) for place, each in enumerate(islice(scheduler.outlook(), _LISTED), 1)],
        running=[
            Running(
                id=request_id_of(placement.ticket_id),
                owner=placement.owner or None,
                priority=placement.priority,
                node=placement.node,
                model=placement.chosen.model,
                running_s=round(now - placement.at, 3),
                predicted_s=placement.chosen.predictions.time_s,
            )
            for placement in running
        ],
    )


def _waiting(position: int, estimate: CostEstimate, now: float) -> Waiting:
    ticket = estimate.ticket
    entry = Waiting(
        position, request_id_of(ticket.id), ticket.owner or None, ticket.priority, round(now - ticket.arrival, 3)
    )
    if (row := estimate.first_choice()) is not None:
        node, tag = estimate.candidates.pairs[row]
        entry.expected_wait_s, entry.node, entry.model = round(estimate.wait_s.item(row), 3), node.name, tag.name
    return entry
