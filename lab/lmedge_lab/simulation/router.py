"""The proxy's part in a simulation: the proxy's own Lifecycle, Cluster and plan, on simulated time.

It is told only what the proxy would see, and only when it would see it. Unlike the proxy, it drops nobody at
`max_wait_s`, so that every policy is measured on the same requests. A request keeps one id through all its attempts.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from lmedge_config.schema import NodeSettings, Routing, Settings
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault, OutOfMemory, Overflow
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.base import Preempted, Progress
from lmedge_proxy.lifecycle.chat import ChatLifecycle
from lmedge_proxy.lifecycle.crashes import Crashes
from lmedge_proxy.lifecycle.job import Client, Job
from lmedge_router.costing.assessment import Rejection
from lmedge_router.epochs import Epochs
from lmedge_router.plan import plan
from lmedge_router.state.changes import Effects, NodeChange, Observed
from lmedge_router.state.cluster import Cluster, ClusterView
from lmedge_router.state.node import Node
from lmedge_router.ticket import Ticket, request_id_of

_REASONS = {OutOfMemory: "out_of_memory", Overflow: "context", ConnectionLost: "connection_lost"}


class Router:
    def __init__(
        self, nodes: Sequence[NodeSettings], routing: Routing, predictor: Predictor, on_end: Callable[[str, str], None]
    ) -> None:
        """`on_end` is given a request's id, and the reason why it failed, or "" if it was answered."""
        self.cluster, self._epochs = Cluster(Settings(tuple(nodes), routing=routing)), Epochs(routing)
        self._admission, self._crashes = Admission(self.cluster, predictor), Crashes()
        self._lives: dict[str, ChatLifecycle] = {}
        self._waiting: dict[str, Ticket] = {}
        self._running: dict[str, Attempt] = {}
        self._on_end = on_end

    def admit(
        self,
        id: str,
        request: ChatRequest,
        owner: str,
        now: float,
        features: Features | None = None,
        avoid: Iterable[str] = (),
    ) -> None:
        job = Job(id, "", now, request, Client(owner), streamed=True, known_features=features)
        self._lives[id] = ChatLifecycle(job, self._admission, self._crashes, self.apply)
        self._lives[id].failed_on.update(avoid)
        self._queue(id, now)

    def apply(self, node: Node, change: NodeChange, now: float) -> None:
        if Effects.REQUEUE in self.cluster.apply(node, change, now):
            for id in list(self._waiting):
                self._queue(id, now)

    def epoch(self, now: float, preempt: Callable[[str], None]) -> list[Attempt]:
        """Returns the attempts to start. `preempt` is called first, for each request that must give up its slot."""
        tickets = self._epochs.due(self.tickets(), self.view(), now)
        placements = plan(tickets, self.view(), now) if tickets else []
        for id in sorted({request_id_of(ticket_id) for placed in placements for ticket_id in placed.displaces}):
            preempt(id)
            self._lives[id].may_retry(Preempted(), self._running.pop(id).placement, Progress.NOTHING, now)
            self._queue(id, now)
        started = {request_id_of(placed.ticket_id): placed for placed in placements if not placed.displaces}
        for id, placed in started.items():
            self._running[id] = self._lives[id].place(self._waiting.pop(id), placed, now)
        view = self.view()
        view.history.observe(view.running, now)
        for id in [request_id_of(each.ticket.id) for each in self._epochs.sweep(self.tickets(), view, now)]:
            self._queue(id, now)
        return [self._running[id] for id in started]

    def next_epoch_at(self, now: float) -> float:
        """When `epoch` is to be called if nothing happens first. Later than `now`, or infinite."""
        return self._epochs.next_at(self.tickets(), self.view(), now) if self._waiting else math.inf

    def finished(self, id: str, timings: Timings, cut_short: bool, now: float) -> None:
        """The proxy learns the same from the request's trace."""
        job, attempt = self._lives[id].job, self._running.pop(id)
        tag, placement, resident = attempt.tag, attempt.placement, attempt.node.resident.get(attempt.tag.weights)
        resident = resident if resident and resident.window == attempt.window else None
        row = Observation(
            job.features, tag, timings, placement.node,
            thinks=tag.thinks(job.request.think), profiling=job.request.preferences.profiling,
            cold=placement.cold, other_streams=attempt.other_streams(now), cut_short=cut_short, window=attempt.window,
            memory_bytes=resident.memory_bytes if resident else None,
            gpu_bytes=resident.gpu_bytes if resident else None,
        )  # fmt: skip
        attempt.succeeded(now)
        attempt.note_prefill(timings)
        self._admission.predictor.observe([row])
        attempt.report(Observed([row]), now)
        self.end(id, "")

    def failed(self, id: str, fault: NodeFault, now: float) -> None:
        life, attempt = self._lives[id], self._running.pop(id)
        life.failed(attempt, fault, now)
        progress = Progress.COMMITTED if attempt.had_tokens else Progress.NOTHING
        if life.may_retry(fault, attempt.placement, progress, now):
            self._queue(id, now)
        else:
            self.end(id, _REASONS.get(type(fault), fault.code))

    def end(self, id: str, failure: str) -> None:
        del self._lives[id]
        self._waiting.pop(id, None)
        self._on_end(id, failure)

    def tickets(self) -> list[Ticket]:
        return list(self._waiting.values())

    def view(self) -> ClusterView:
        return self.cluster.view([attempt.placement for attempt in self._running.values()])

    def _queue(self, id: str, now: float) -> None:
        life = self._lives[id]
        try:
            self._waiting[id] = life.admit(now).ticket
        except RequestError:
            self.end(id, Rejection(int(self._admission.admit(life.job).assessment.rejection(0).max())).name.lower())
