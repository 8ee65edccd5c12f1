"""The proxy's part in a simulation. It is told only what the proxy would see, and only when it would see it.

A request keeps the id that `admit` gives it through every attempt. Whenever a method returns a Refusal, the
request is over. After a failure that returns None, and after a preemption, it is waiting again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from lmedge_config.schema import NodeSettings, Routing, Settings
from lmedge_lab.simulation.learning import Learning
from lmedge_predictors.observation import Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault, OutOfMemory, Overflow
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.job import Client, Job
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_router.costing.assessment import Rejection
from lmedge_router.epochs import Epochs
from lmedge_router.plan import plan
from lmedge_router.state.cluster import Cluster, ClusterView
from lmedge_router.state.node import Loaded
from lmedge_router.ticket import Placement, Ticket, request_id_of


class Refusal(NamedTuple):
    reason: str


class Start(NamedTuple):
    """What the proxy sends to a node."""

    id: str
    node: str
    tag: str
    num_ctx: int  # 0 leaves the window to the node
    max_tokens: int | None


class Epoch(NamedTuple):
    """The engine cancels the preempted before it starts anything."""

    starts: Sequence[Start] = ()
    preempted: Sequence[str] = ()
    refused: Sequence[tuple[str, Refusal]] = ()


class Router:
    def __init__(
        self,
        nodes: Sequence[NodeSettings],
        tags: Mapping[str, Sequence[Tag]],
        routing: Routing,
        predictor: Predictor,
        seed: int,
    ) -> None:
        """Every node starts up, with nothing loaded. `seed` is for a policy that draws lots."""
        settings = Settings(tuple(nodes), routing=routing)
        self.poll_s = settings.discovery_s
        self._cluster, self._epochs = Cluster(settings), Epochs(routing)
        self._learning = Learning(self._cluster, predictor)
        self._admission = Admission(self._cluster, predictor)
        self._jobs: dict[str, Job] = {}
        self._retries: dict[str, RetryBudget] = {}
        self._waiting: dict[str, Ticket] = {}
        self._running: dict[str, Placement] = {}
        self._refused: list[tuple[str, Refusal]] = []
        self._seed, self._admitted = seed, 0
        for name, node in self._cluster.nodes.items():
            node.fault = None
            self._cluster.set_tags(node, tags[name])

    def admit(self, request: ChatRequest, owner: str, now: float) -> str | Refusal:
        self._admitted += 1
        job = Job(f"{self._seed}-{self._admitted}", "", now, request, Client(owner), streamed=True)
        self._jobs[job.id] = job
        return self._queue(job, now) or job.id

    def epoch(self, now: float) -> Epoch:
        placements = []
        if tickets := self._epochs.due(self.tickets(), self.view(), now):
            placements = plan(tickets, self.view(), now)
        preempted = sorted({request_id_of(ticket_id) for placed in placements for ticket_id in placed.displaces})
        for id in preempted:
            self._jobs[id].preempted = True
            del self._running[id]
        self._reconsider(preempted, now)
        starts = []
        for placed in (placed for placed in placements if not placed.displaces):
            id = request_id_of(placed.ticket_id)
            self._running[id], ticket = placed, self._waiting.pop(id)
            starts.append(Start(id, placed.node, placed.tag, placed.window * placed.pin_window, ticket.max_tokens))
        view = self.view()
        view.history.observe(view.running, now)
        self._reconsider(
            [request_id_of(estimate.ticket.id) for estimate in self._epochs.sweep(self.tickets(), view, now)], now
        )
        refused, self._refused = self._refused, []
        return Epoch(starts, preempted, refused)

    def next_epoch_at(self, now: float) -> float:
        """When `epoch` is to be called if nothing happens first. Later than `now`, or infinite."""
        return self._epochs.next_at(self.tickets(), self.view(), now) if self._waiting else math.inf

    def dispatched(self, id: str) -> None:
        self._learning.dispatched(self._running[id])

    def first_token(self, id: str) -> None:
        """A listing of the node follows at once if its models have changed."""
        self._learning.loaded(self._running[id], self._running[id].window)

    def pace(self, id: str, tokens: int, elapsed_s: float) -> None:
        """Both count from the first token."""
        self._learning.pace(self._running[id], tokens / elapsed_s)

    def finished(self, id: str, timings: Timings, cut_short: bool) -> None:
        self._learning.finished(self._jobs.pop(id), self._running.pop(id), timings, cut_short)

    def listing(self, name: str, rows: Iterable[tuple[str, int, int, int]], now: float) -> None:
        """/api/ps, each row as the fields of Loaded."""
        self._learning.listing(name, map(Loaded._make, rows), now)

    def out_of_memory(self, id: str, now: float) -> Refusal | None:
        job, placement = self._jobs[id], self._running[id]
        self._learning.out_of_memory(placement, now)
        may_retry = self._admission.admit(job).assessment.has_loadable
        return self._retry(job, OutOfMemory(placement.node, "") if may_retry else None, "out_of_memory", now)

    def overflowed(self, id: str, prompt_tokens: int, window: int, now: float) -> Refusal | None:
        job, placement = self._jobs[id], self._running[id]
        self._learning.overflowed(job, placement, prompt_tokens, window)
        job.counted_tokens = prompt_tokens
        return self._retry(job, Overflow(placement.node, ""), "context", now)

    def connection_lost(self, id: str, begun: bool, now: float) -> Refusal | None:
        """Follows `node_down`, for each request that ran there. `begun`: the client has part of the answer."""
        return self._retry(
            self._jobs[id], None if begun else ConnectionLost(self._running[id].node, ""), "connection_lost", now
        )

    def node_down(self, name: str, now: float) -> None:
        node = self._cluster.nodes[name]
        node.note_fault("is switched off")
        self._cluster.refresh(node)
        self._reconsider(list(self._waiting), now)

    def node_up(self, name: str, now: float) -> None:
        node = self._cluster.nodes[name]
        node.fault = None
        self._cluster.refresh(node)
        self._reconsider(list(self._waiting), now)

    def abandon(self, id: str, now: float) -> None:
        """The request is over, whether it waits or runs."""
        del self._jobs[id]
        self._waiting.pop(id, None)
        self._running.pop(id, None)

    def tickets(self) -> list[Ticket]:
        return list(self._waiting.values())

    def view(self) -> ClusterView:
        return self._cluster.view(list(self._running.values()))

    def _retry(self, job: Job, fault: NodeFault | None, reason: str, now: float) -> Refusal | None:
        retries = self._retries.setdefault(job.id, RetryBudget(drops_turns=False))
        if fault is None or not retries.take(fault, self._running[job.id]):
            self.abandon(job.id, now)
            return Refusal(reason)
        del self._running[job.id]
        return self._queue(job, now)

    def _reconsider(self, ids: Sequence[str], now: float) -> None:
        self._refused += [(id, refusal) for id in ids if (refusal := self._queue(self._jobs[id], now))]

    def _queue(self, job: Job, now: float) -> Refusal | None:
        self._waiting[job.id], assessment = self._admission.admit(job)
        if assessment.allowed.any():
            return None
        self.abandon(job.id, now)
        return Refusal(Rejection(int(assessment.rejection(0).max())).name.lower())
