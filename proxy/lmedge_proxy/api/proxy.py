"""The running parts that routes use."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Literal

from lmedge_config.overrules import unmatched_overrules
from lmedge_config.schema import Settings
from lmedge_proxy.api.bodies.intake import Intake
from lmedge_proxy.api.guards.access import Caller
from lmedge_proxy.api.responses.recent import RecentResponses
from lmedge_proxy.api.shutdown import Shutdown
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.lane import Lane
from lmedge_proxy.embedding.dispatcher import EmbeddingDispatcher
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.maintenance.parts import Maintenance
from lmedge_proxy.metrics.requests import Metrics
from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from lmedge_proxy.quotas import Quotas
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.trace import Trace
from lmedge_proxy.sharing.peers import Peers
from lmedge_proxy.status import Status, node_statuses

_VERSION = version("lmedge")

ReportFormat = Literal["json", "html"]
# Is given the settings, the start and the end of the period, and the form.
MakeReport = Callable[[Settings, float | None, float | None, ReportFormat], Awaitable[bytes]]


@dataclass(frozen=True)
class Proxy:
    dispatcher: Dispatcher
    embeddings: EmbeddingDispatcher
    recorder: Recorder
    metrics: Metrics
    monitor: Monitor
    maintenance: Maintenance
    make_report: MakeReport
    simulated: bool = False
    quotas: Quotas = field(default_factory=Quotas)
    peers: Peers = field(default_factory=Peers)
    intake: Intake = field(default_factory=Intake)
    shutdown: Shutdown = field(default_factory=Shutdown)
    recent_responses: RecentResponses = field(default_factory=RecentResponses)
    dns: DnsNodes = field(default_factory=DnsNodes)
    settings_faults: list[str] = field(default_factory=list)  # why the last reload was refused

    @property
    def lanes(self) -> tuple[Lane, ...]:
        return self.dispatcher.scheduler, self.embeddings.scheduler

    @property
    def faults(self) -> list[str]:
        # The lanes share one Redis, so they fail alike.
        buffer_fault = next((lane.buffer.fault for lane in self.lanes if lane.buffer.fault), None)
        faults = (*self.settings_faults, buffer_fault, self.recorder.fault, *self.dispatcher.learner.faults.values())
        cluster = self.dispatcher.cluster
        unmatched = unmatched_overrules(self.settings.routing, cluster.tags, cluster.names.general)
        others = (*self.monitor.faults, *self.dns.faults, *self.maintenance.faults)
        return [fault for fault in (*faults, *unmatched, *others) if fault]

    @property
    def settings(self) -> Settings:
        """Those in force now. A reload replaces them."""
        return self.dispatcher.cluster.settings

    def models_for(self, caller: Caller) -> AllowedModels:
        return AllowedModels(self.dispatcher.cluster, caller.client.models)

    def status(self) -> Status:
        cluster, scheduler = self.dispatcher.cluster, self.dispatcher.scheduler
        learner = self.dispatcher.learner
        (waiting, running), pieces = scheduler.backlog, self.embeddings.scheduler.backlog
        return Status(
            version=_VERSION,
            simulated=self.simulated,
            ready=bool(cluster.available_tags()),
            policy=self.settings.routing.policy,
            theta=self.settings.routing.theta,
            buffer=scheduler.buffer.kind,
            degraded=bool(scheduler.buffer.fault),
            replicas=scheduler.buffer.replicas,
            waiting=len(waiting),
            running=len(running),
            faults=self.faults,
            trained={str(target): library for target, library in learner.trained.items()},
            nodes=node_statuses(cluster, running, pieces.running),
            embeddings_waiting=len(pieces.waiting),
            embeddings_running=len(pieces.running),
        )

    async def share_change(self) -> None:
        """Raises if there are other replicas, and they cannot be told of what an admin has just changed."""
        if not await self.peers.flush() and self.dispatcher.scheduler.buffer.replicas > 1:
            message = "The change holds on this replica, but Redis is away. The others get it once Redis is back."
            raise RequestError(503, "not_shared", message)

    async def label(self, before: Trace, correct: bool, run: str | None) -> None:
        """Stores a label for a recorded trace, learns from it, and passes it to the other replicas."""
        await self.recorder.read(lambda store: store.label(before.id, correct, run))
        self.dispatcher.learner.observe_label(before, correct, run)
        self.metrics.decisions.labelled(before, correct)
        await self.peers.labelled(before, correct, run)
