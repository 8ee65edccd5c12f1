"""Who waits and who runs, for the page."""

from collections.abc import Mapping
from itertools import islice

from msgspec import Struct

from lmedge_predictors.tag import Tag
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_router.buffer.interface import Backlog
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


class Embedding(Struct):
    """A request for embeddings, however many pieces it is cut into."""

    id: str
    owner: str | None
    priority: str
    model: str
    nodes: list[str]  # those that are running a piece of it; none while it waits


class Queue(Struct):
    waiting_total: int
    waiting: list[Waiting]
    running: list[Running]
    # Embeddings have a lane of their own, so the fields above leave them out.
    embeddings_waiting_total: int
    embeddings: list[Embedding]  # all that run, then the first that wait


def queue_of(scheduler: Scheduler, pieces: Backlog, tags: Mapping[str, Tag]) -> Queue:
    now, (waiting, running) = scheduler.buffer.now(), scheduler.backlog
    embeddings = _embeddings(pieces, tags)
    embeddings_running = sum(bool(each.nodes) for each in embeddings)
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
        embeddings_waiting_total=len(embeddings) - embeddings_running,
        embeddings=embeddings[: embeddings_running + _LISTED],
    )


def _embeddings(pieces: Backlog, tags: Mapping[str, Tag]) -> list[Embedding]:
    """Those that run come first."""
    requests: dict[str, Embedding] = {}
    for placement in sorted(pieces.running, key=lambda placement: placement.node):
        id_ = request_id_of(placement.ticket_id)
        entry = Embedding(id_, placement.owner or None, placement.priority, placement.chosen.model, [])
        requests.setdefault(id_, entry).nodes.append(placement.node)
    for ticket in pieces.waiting:
        if (id_ := request_id_of(ticket.id)) not in requests:
            [key] = ticket.predictions.tags
            # The tag's last node may have gone since the ticket was made.
            model = tags[key].name if key in tags else key
            requests[id_] = Embedding(id_, ticket.owner or None, ticket.priority, model, [])
    return list(requests.values())


def _waiting(position: int, estimate: CostEstimate, now: float) -> Waiting:
    ticket = estimate.ticket
    entry = Waiting(
        position, request_id_of(ticket.id), ticket.owner or None, ticket.priority, round(now - ticket.arrival, 3)
    )
    if (row := estimate.first_choice()) is not None:
        node, tag = estimate.candidates.pairs[row]
        entry.expected_wait_s, entry.node, entry.model = round(estimate.wait_s.item(row), 3), node.name, tag.name
    return entry
