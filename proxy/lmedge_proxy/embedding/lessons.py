"""What one attempt at a piece shows of its node."""

import math
import time
from collections.abc import Iterable

from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.faults import NodeFault, Overflow
from lmedge_proxy.backends.ollama.chat_body import expires_at_once
from lmedge_proxy.dispatch.blame import Blame
from lmedge_proxy.embedding.job import PieceJob
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.embedding.windows import Window
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement

# Ollama's load_duration is not zero for a warm model, and a model that was thought cold may be warm.
_FASTEST_LOAD_GB_S = 30.0


class EmbeddingLessons(Blame):
    def __init__(
        self, cluster: Cluster, discovery: Discovery, placement: Placement, node: Node, tag: Tag, window: Window
    ) -> None:
        super().__init__(cluster, discovery, placement, node, tag)
        self._window = window

    def succeeded(self, work: PieceJob, timings: Timings, paused_s: float) -> None:
        node, tag, placement = self._node, self._tag, self._placement
        self._worked()
        # A pause of LMEdge's own is only known to within a tick, so after one the node's timing stands alone.
        outside_s = math.inf if paused_s else timings.load_s + placement.chosen.cost.network_s
        time_s = max(time.monotonic() - self.began - outside_s, timings.total_s - timings.load_s)
        loaded = placement.cold and timings.load_s > tag.file_bytes / 1e9 / _FASTEST_LOAD_GB_S
        measured = placement.prompt_tokens, time_s, timings.load_s if loaded else 0
        node.embedding.observe(tag, *measured)
        widened = self._window.tokens if self._window.widened else 0
        self._discovery.tell(messages.Embedded(node.name, tag.key, *measured, widened))
        if work.is_whole and expires_at_once(work.job.request):
            self._discovery.mark_unloaded(node, tag)
        else:
            self._ran()

    def failed(self, work: PieceJob, fault: NodeFault, options: Iterable[str]) -> None:
        """A widened window has `num_batch` among its options, so one huge input cannot bench a node for everyone."""
        self._blame(fault, work.job.id, options, work.failed_on)

    def _overflowed(self, fault: Overflow) -> None:
        self._ran()

    def _ran(self) -> None:
        self._node.note_widened(self._tag, self._window.tokens if self._window.widened else 0)
        if self._placement.cold or self._tag.weights not in self._node.resident:
            self._loaded(self._window.tokens)
