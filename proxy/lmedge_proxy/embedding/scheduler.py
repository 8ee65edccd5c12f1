"""The lane of embeddings: one piece at a time on each node, whatever chats it is running."""

from collections.abc import Sequence

from prometheus_client import Histogram

from lmedge_proxy.dispatch.lane import Lane
from lmedge_router.buffer.interface import EpochBuffer
from lmedge_router.embedding.plan import next_look_at, plan_embeddings
from lmedge_router.embedding.turns import Party, last_served
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Placement


class EmbeddingScheduler(Lane):
    def __init__(self, cluster: Cluster, buffer: EpochBuffer, timings: Histogram) -> None:
        super().__init__(cluster, buffer)
        self._timings = timings
        self._served: dict[Party, float] = {}
        self._were_running: Sequence[Placement] = ()

    @property
    def _slots(self) -> dict[str, int]:
        # Ollama runs one input at a time on an embedding model, whatever OLLAMA_NUM_PARALLEL is.
        return dict.fromkeys(self._cluster.nodes, 1)

    def _next_at(self, now: float) -> float:
        latest = now + self._cluster.settings.routing.epoch_s
        look_at = next_look_at(self.backlog.running, now) if self.backlog.waiting else None
        return min(look_at or latest, latest)

    async def _plan(self) -> None:
        (waiting, running), now = self.backlog, self.buffer.now()
        nodes, routing = self._cluster.nodes, self._cluster.settings.routing
        self._served = last_served(self._served, [*self._were_running, *running], waiting, now)
        if waiting and self._turns:
            with self._timings.time():
                placements = plan_embeddings(waiting, running, nodes, routing, self._served, now)
            if placements:
                await self._commit(placements)
            elif not running:
                # No idle node can take these tickets. Each is admitted again, and so refused with its own reason.
                self._end_waits([ticket.id for ticket in waiting], None)
        self._were_running = self.backlog.running
