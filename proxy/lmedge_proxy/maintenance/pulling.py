"""Pulls one tag on several nodes at once, and keeps an account of each."""

import asyncio
import logging
import math
from collections.abc import Sequence

from lmedge_config.model_names import tag_key
from lmedge_config.schema import Timeouts
from lmedge_config.servers import title
from lmedge_predictors.traits import size_from_name, tag_from_name
from lmedge_proxy.backends.faults import NoAnswer, NodeFault
from lmedge_proxy.backends.interface import PullStep
from lmedge_proxy.maintenance.pull_progress import NodePull, PullProgress
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node

logger = logging.getLogger(__name__)


class _TooLarge(Exception):
    pass


class Pull:
    def __init__(self, cluster: Cluster, discovery: Discovery, model: str, named: Sequence[Node], insecure: bool):
        """With no node named, it pulls on every node where the tag fits."""
        self._cluster, self._discovery, self._insecure = cluster, discovery, insecure
        self._nodes, self._is_named = named or list(cluster.nodes.values()), bool(named)
        self._steps: dict[str, PullStep] = {}  # the latest, by node
        self.progress = PullProgress(model, [NodePull(node.name) for node in self._nodes])

    @property
    def slowest_step(self) -> PullStep | None:
        under_way = [each for each in self.progress.nodes if each.state == "pulling" and each.node in self._steps]
        slowest = min(under_way, key=lambda each: each.completed_bytes, default=None)
        return self._steps[slowest.node] if slowest else None

    async def run(self) -> None:
        """Cancelling this hangs up on the nodes, which keep what they have for the next pull."""
        async with asyncio.TaskGroup() as tasks:
            for node, account in zip(self._nodes, self.progress.nodes, strict=True):
                tasks.create_task(self._pull_on(node, account, self._cluster.settings.timeouts))
        self.progress.done = True

    def give_up(self, reason: str) -> None:
        for account in self.progress.nodes:
            if account.state == "pulling":
                account.state, account.status = "failed", reason
        self.progress.done = True

    async def _pull_on(self, node: Node, account: NodePull, timeouts: Timeouts) -> None:
        model = self.progress.model
        layers: dict[str, PullStep] = {}

        def note(step: PullStep) -> None:
            self._steps[node.name], account.status = step, step.status
            layers[step.digest] = step
            account.completed_bytes = sum(layer.completed for layer in layers.values())
            account.total_bytes = sum(layer.total for layer in layers.values())
            self._check_room(node, account.total_bytes)

        try:
            backend = self._discovery.backend(node)
            if node.fault:
                raise NoAnswer(f"is down: it {node.fault}")
            if not backend.can_pull:
                account.state = "failed" if self._is_named else "skipped"
                account.status = f"runs {title(node.kind)}, and only Ollama can be asked to pull"
                return
            self._check_room(node, self._expected_bytes())
            await backend.pull(model, self._insecure, timeouts, note)
        except _TooLarge as reason:
            account.state, account.status = "skipped", str(reason)
        except (NoAnswer, NodeFault) as fault:
            account.state, account.status = "failed", fault.problem if isinstance(fault, NodeFault) else str(fault)
            logger.warning("%r was not pulled: node %s %s", model, node.name, account.status)
        else:
            # The tag is listed before the pull is reported, so that it can be used at once.
            await self._discovery.refreshed([node])
            account.state, account.status = "pulled", "has it"
            logger.info("Pulled %r on node %s", model, node.name)

    def _expected_bytes(self) -> int:
        """A registry tells the size only as the pull goes. Before that, another node or the name may tell."""
        key = tag_key(self.progress.model)
        if known := self._cluster.tags.get(key):
            return known.file_bytes
        return tag_from_name(key).file_bytes if size_from_name(key) else 0

    def _check_room(self, node: Node, size_bytes: int) -> None:
        room_bytes = min((node.settings.memory_gb or math.inf) * 1e9, node.capacity.too_large_bytes)
        if size_bytes > room_bytes and not self._is_named:
            sign = "its memory_gb is" if room_bytes < node.capacity.too_large_bytes else "it failed to load"
            raise _TooLarge(
                f"is too small: the tag has about {size_bytes / 1e9:.3g} GB, and {sign} {room_bytes / 1e9:.3g}"
            )
