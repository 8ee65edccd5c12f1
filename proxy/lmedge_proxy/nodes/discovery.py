"""Keeps the cluster's picture of each node current, in the background."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.ollama.inventory import Inventory, NoAnswer, NotAsked, Refused
from lmedge_proxy.backends.ollama.versions import shortcoming
from lmedge_proxy.backends.pauses import Countdown
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node, route_to

logger = logging.getLogger(__name__)

_POLL_GAP_S, _POLLS_AT_ONCE = 0.2, 20
# A node that is slower than this to list its models is taken at its last word.
_REFRESH_S = 1.0
# How long a node has to answer, once another replica has found it down.
_DOUBT_S = 0.5
# A larger cluster takes longer over a round, so that polling costs no more than it does for this many.
_NODES_PER_INTERVAL = 150
# A shortage here fails every poll of every node, and is logged only this often.
_WARNING_GAP_S = 60.0


def poll_interval_s(discovery_s: float, nodes: int) -> float:
    return discovery_s * max(nodes / _NODES_PER_INTERVAL, 1)


@dataclass
class _Watch:
    node: Node
    route: object
    wanted: asyncio.Event = field(default_factory=asyncio.Event)
    tried: asyncio.Event = field(default_factory=asyncio.Event)
    next_round: asyncio.Event = field(default_factory=asyncio.Event)  # set at the end of the next poll to begin
    inventory: Inventory | None = None
    task: asyncio.Task[None] | None = None
    ended: bool = False
    doubt: Countdown | None = None

    def end(self) -> None:
        # The HTTP client can swallow a cancellation.
        self.ended = True
        self.wanted.set()
        if self.task:
            self.task.cancel()


class Discovery:
    """Each node has a task of its own, so that one that hangs delays no other.

    `on_candidates_changed` is called when a node comes, goes or lists other tags, and
    `on_costs_changed` when it has other models loaded.
    """

    def __init__(
        self,
        cluster: Cluster,
        interval_s: float,
        on_candidates_changed: Callable[[], None],
        on_costs_changed: Callable[[], None],
    ) -> None:
        self._cluster = cluster
        self._interval_s = interval_s
        self._on_candidates_changed = on_candidates_changed
        self._on_costs_changed = on_costs_changed
        self._watches = {name: _Watch(node, route_to(node.settings)) for name, node in cluster.nodes.items()}
        self._changed = asyncio.Event()
        self._announcing = False
        self._quiet_until = 0.0
        self.tell: Callable[[messages.ReplicaMessage], None] = messages.tell_nobody

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            try:
                while True:
                    self._changed.clear()
                    for watch in self._watches.values():
                        watch.task = watch.task or tasks.create_task(self._watch(watch))
                    await self._changed.wait()
            finally:
                for watch in self._watches.values():
                    watch.end()

    def reconfigure(self) -> None:
        """Follows the cluster's nodes and settings, and asks every node again."""
        self._interval_s = self._cluster.settings.discovery_s
        before, self._watches = self._watches, {}
        for name, node in self._cluster.nodes.items():
            route = route_to(node.settings)
            stays = name in before and before[name].node is node and before[name].route == route
            self._watches[name] = before.pop(name) if stays else _Watch(node, route)
            self.ask_now(node)
        for watch in before.values():
            watch.end()
        self._changed.set()

    async def first_round(self, timeout_s: float | None) -> None:
        """Waits until every node has been tried. Changes after that are logged."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                for watch in self._watches.values():
                    await watch.tried.wait()
        self._announcing = True

    def ask_now(self, node: Node) -> None:
        if watch := self._watches.get(node.name):
            watch.wanted.set()

    async def refreshed(self, nodes: Iterable[Node]) -> None:
        """Asks those that are up, and waits a moment for them. However many callers wait, they share one poll."""
        watches = [self._watches[node.name] for node in nodes if node.healthy and node.name in self._watches]
        rounds = [watch.next_round for watch in watches]
        for watch in watches:
            watch.wanted.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REFRESH_S):
                for each in rounds:
                    await each.wait()

    async def relist(self, node: Node) -> None:
        """Brings the node's tags up to date, by a question that is put after this call. Raises NoAnswer."""
        tags = await self.inventory(node).tags(self._cluster.settings.access.cloud_models)
        if {tag.key: tag for tag in tags} != node.tags:
            self._cluster.set_tags(node, tags)
            self.tell(messages.Changed(node.name))
            self._on_candidates_changed()

    def inventory(self, node: Node) -> Inventory:
        if (watch := self._watches.get(node.name)) and watch.inventory:
            return watch.inventory
        raise NoAnswer("is not being watched")

    def of_healthy_nodes(self) -> dict[str, Inventory]:
        return {name: w.inventory for name, w in self._watches.items() if w.inventory and w.node.healthy}

    def changed(self, node: Node) -> None:
        self._cluster.refresh(node)
        self._on_costs_changed()

    def doubt(self, node: Node, fault: str) -> None:
        """Another replica cannot reach it. That may be the fault of its own link, so the node gets one chance."""
        if node.healthy and (watch := self._watches.get(node.name)) and not watch.doubt:
            watch.doubt = Countdown(_DOUBT_S, lambda: self.mark_down(node, fault))
            watch.wanted.set()

    def _end_doubt(self, node: Node) -> bool:
        if (watch := self._watches.get(node.name)) and watch.doubt:
            watch.doubt.stop()
            watch.doubt = None
            return True
        return False

    def mark_down(self, node: Node, fault: str) -> None:
        was_healthy = node.healthy
        if not self._end_doubt(node) and was_healthy:
            self.tell(messages.Down(node.name, fault))
        node.note_fault(fault)
        self._cluster.refresh(node)
        if was_healthy:
            logger.warning("Node %s is down: it %s", node.name, fault)
            self._on_candidates_changed()

    def mark_failed(self, node: Node, keys: Sequence[str], problem: str, began: float) -> None:
        if not any(map(node.breaker.reason, keys)):
            logger.warning(
                "Node %s is benched%s: it %s", node.name, "" if WHOLE_NODE in keys else f" for {keys[0]}", problem
            )
        for key in keys:
            if node.breaker.note_failure(key, problem, began, time.monotonic()):
                self.tell(messages.BreakerOpened(node.name, key, problem, node.breaker.length_s(key)))
        self._cluster.refresh(node)
        self.ask_now(node)

    def mark_missing(self, node: Node, tag: Tag) -> None:
        self._cluster.set_tags(node, [kept for kept in node.tags.values() if kept.key != tag.key])
        self.tell(messages.Changed(node.name))
        self._on_candidates_changed()

    def mark_loaded(self, node: Node, tag: Tag, window: int, pinned: bool) -> None:
        node.note_running(tag, window, pinned)
        self.tell(messages.Loaded(node.name, tag.key, window, pinned))
        self._cluster.refresh(node)
        # A chat may be waiting for this load to end, and a busy node is slow to list what it holds.
        self._on_costs_changed()
        self.ask_now(node)

    def mark_unloaded(self, node: Node, tag: Tag) -> None:
        """The node is not asked at once, since Ollama answers before it has let go."""
        node.note_unloaded(tag)
        self.tell(messages.Unloaded(node.name, tag.key))
        self._cluster.refresh(node)
        self._on_costs_changed()

    async def _watch(self, watch: _Watch) -> None:
        node, wanted, missed = watch.node, watch.wanted, False
        paid_until = 0.0
        one_of_many = len(self._watches) > _NODES_PER_INTERVAL
        async with contextlib.aclosing(Inventory(node.settings, one_of_many)) as inventory:
            watch.inventory = inventory
            while not watch.ended:
                wanted.clear()
                this_round, watch.next_round = watch.next_round, asyncio.Event()
                try:
                    await self._poll(node, inventory, first=not watch.tried.is_set())
                    missed = False
                except NotAsked as fault:
                    self._not_asked(node, str(fault))
                except NoAnswer as fault:
                    # A board that is loading can be slow once, and a gateway can fail once, without being down.
                    if missed or watch.doubt or isinstance(fault, Refused) or not node.healthy:
                        inventory.forget()
                        self.mark_down(node, str(fault))
                    missed = True
                except Exception:
                    logger.exception("Node %s could not be read", node.name)
                    self.mark_down(node, "gave a listing that could not be read")
                watch.tried.set()
                this_round.set()
                # A node that never lists what it has loaded would otherwise be asked again for every request.
                now = time.monotonic()
                paid_until = max(paid_until, now) + min(_POLL_GAP_S, self._interval_s)
                if (rest_s := paid_until - now - _POLLS_AT_ONCE * _POLL_GAP_S) > 0:
                    await asyncio.sleep(rest_s)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(poll_interval_s(self._interval_s, len(self._watches))):
                        await wanted.wait()

    def _not_asked(self, node: Node, problem: str) -> None:
        """The node keeps its state. If it is down already, its fault says why it stays so."""
        self._end_doubt(node)
        if not node.healthy:
            node.fault = problem
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_GAP_S
            logger.warning("Node %s %s", node.name, problem)

    async def _poll(self, node: Node, inventory: Inventory, first: bool) -> None:
        tags = await inventory.tags(self._cluster.settings.access.cloud_models)
        self._end_doubt(node)
        if first or not node.healthy:
            before, node.version = node.version, await inventory.version()
            if node.version != before and (lack := shortcoming(node.version)):
                logger.warning("Node %s %s", node.name, lack)
        load_events, loaded = node.load_events, None
        # A node that cannot say what is loaded can still answer.
        with contextlib.suppress(NoAnswer):
            loaded = await inventory.loaded()

        came_up, resident = not node.healthy, node.resident
        tags_changed = {tag.key: tag for tag in tags} != node.tags
        node.fault = None
        if tags_changed:
            self._cluster.set_tags(node, tags)
        if loaded is not None and load_events == node.load_events:
            node.note_listing(loaded, inventory.keep_alives)
        node.capacity.note_time(time.monotonic())
        back_in_use = node.breaker.note_time(time.monotonic())
        self._cluster.refresh(node)
        if came_up or tags_changed:
            self.tell(messages.Changed(node.name))
            if self._announcing:
                names = ", ".join(sorted(tag.name for tag in tags)) or "no models: add one with `ollama pull`"
                logger.info("Node %s is up, with %s", node.name, names)
            self._on_candidates_changed()
        elif back_in_use or node.resident != resident:
            self._on_costs_changed()
