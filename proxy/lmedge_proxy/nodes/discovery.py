"""Polls each node in the background, and carries out the effects of each change to a node."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import aiohttp
from msgspec.structs import replace

from lmedge_config.servers import advice_to_add_model
from lmedge_proxy.backends.faults import NoAnswer, NotAsked, Refused
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.backends.pauses import Countdown
from lmedge_proxy.backends.registration import backend_of, recognise
from lmedge_proxy.backends.transport import Transport, open_session
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.changes import Down, Effects, Failed, LoadedListed, NodeChange
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node, route_to

logger = logging.getLogger(__name__)

_POLL_GAP_S, _POLLS_AT_ONCE = 0.2, 20
# A caller waits this long for fresh listings, and then makes do with the last.
_REFRESH_S = 1.0
# A node that another replica has found down has this long to answer here.
_SUSPECT_S = 0.5
# A larger cluster is polled less often, so that polling costs no more than it does for this many nodes.
_NODES_PER_INTERVAL = 150
# A shortage on this machine fails every poll of every node, so it is logged only this often.
_WARNING_GAP_S = 60.0


def poll_interval_s(discovery_s: float, nodes: int) -> float:
    return discovery_s * max(nodes / _NODES_PER_INTERVAL, 1)


@dataclass
class _Watch:
    """The polling of one node at one address."""

    route: object
    transport: Transport
    backend: Backend
    wanted: asyncio.Event = field(default_factory=asyncio.Event)
    tried: asyncio.Event = field(default_factory=asyncio.Event)
    next_round: asyncio.Event = field(default_factory=asyncio.Event)  # set at the end of the next poll to begin
    task: asyncio.Task[None] | None = None
    ended: bool = False
    suspicion: Countdown | None = None

    def end(self) -> None:
        # The flag is needed because the HTTP client can swallow a cancellation.
        self.ended = True
        self.wanted.set()
        if self.task:
            self.task.cancel()


class Discovery:
    """Each node has a task of its own, so that one that hangs delays no other."""

    def __init__(
        self, cluster: Cluster, session: aiohttp.ClientSession, notify: Callable[[Effects], None] = lambda _: None
    ) -> None:
        """`session` is for attempts. `notify` is given each change's effects, for the lanes to requeue or replan."""
        self._cluster, self._session, self._notify = cluster, session, notify
        self._watches: dict[str, _Watch] = {}
        self._changed = asyncio.Event()
        self._announcing = False
        self._quiet_until = 0.0
        self.share: Callable[[Node, NodeChange, float], None] = lambda *_: None  # with the other replicas
        self.reconfigure()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            try:
                while True:
                    self._changed.clear()
                    for watch in self._watches.values():
                        watch.task = watch.task or tasks.create_task(self._keep_polling(watch))
                    await self._changed.wait()
            finally:
                for watch in self._watches.values():
                    watch.end()

    def reconfigure(self) -> None:
        """Follows the cluster's nodes and settings, and polls every node again."""
        before, self._watches = self._watches, {}
        for name, node in self._cluster.nodes.items():
            if name in before and (before[name].transport.node, before[name].route) == (node, route_to(node.settings)):
                self._watches[name] = before.pop(name)
            else:
                transport = Transport(node, self._session, partial(self.apply, node))
                # A renamed node keeps its tags, so it may be sent a request before it has been recognised again.
                self._watches[name] = _Watch(route_to(node.settings), transport, backend_of(node.kind, transport))
            self.poll_now(node)
        for watch in before.values():
            watch.end()
        self._changed.set()

    def apply(self, node: Node, change: NodeChange, now: float | None = None, share: bool = True) -> Effects:
        now, reason = time.monotonic() if now is None else now, node.breaker.reason
        # A node's failure opens its own breaker and its tag's, and is logged once.
        known = isinstance(change, Failed) and (reason(change.key) or reason(WHOLE_NODE) == change.problem)
        effects = self._cluster.apply(node, change, now)
        if isinstance(change, Failed) and not known and reason(key := change.key):
            logger.warning("Node %s is benched%s: it %s", node.name, key and f" for {key}", change.problem)
        if isinstance(change, Down) and Effects.REQUEUE in effects:
            logger.warning("Node %s is down: it %s", node.name, change.fault)
            # The other replicas have heard already if it was one of them that reported the node.
            share &= not self._clear_suspicion(node)
        if share and Effects.SHARE in effects:
            self.share(node, change, now)
        if Effects.POLL in effects:
            self.poll_now(node)
        if effects:
            self._notify(effects)
        return effects

    def backend(self, node: Node) -> Backend:
        if watch := self._watches.get(node.name):
            return watch.backend
        raise NoAnswer("is not being watched")

    def healthy_backends(self) -> dict[str, Backend]:
        return {name: watch.backend for name, watch in self._watches.items() if watch.transport.node.healthy}

    def poll_now(self, node: Node) -> None:
        if watch := self._watches.get(node.name):
            watch.wanted.set()

    async def first_round(self, timeout_s: float | None) -> None:
        """Waits until every node has been tried. A node that comes up after that is logged."""
        await _until_set([watch.tried for watch in self._watches.values()], timeout_s)
        self._announcing = True

    async def refreshed(self, nodes: Iterable[Node]) -> None:
        """Polls those that are up, and waits a moment for them. However many callers wait, they share one poll."""
        watches = [self._watches[node.name] for node in nodes if node.healthy and node.name in self._watches]
        for watch in watches:
            watch.wanted.set()
        await _until_set([watch.next_round for watch in watches], _REFRESH_S)

    def suspect(self, node: Node, fault: str) -> None:
        """Another replica cannot reach the node. Its own link may be the cause, so the node gets one poll to answer."""
        if node.healthy and (watch := self._watches.get(node.name)) and not watch.suspicion:
            watch.suspicion = Countdown(_SUSPECT_S, lambda: self.apply(node, Down(fault)))
            watch.wanted.set()

    def _clear_suspicion(self, node: Node) -> bool:
        if (watch := self._watches.get(node.name)) and watch.suspicion:
            watch.suspicion.stop()
            watch.suspicion = None
            return True
        return False

    async def _keep_polling(self, watch: _Watch) -> None:
        node, missed, paid_until = watch.transport.node, False, 0.0
        watch.transport.one_of_many = len(self._watches) > _NODES_PER_INTERVAL
        async with open_session() as watch.transport.polls:
            while not watch.ended:
                watch.wanted.clear()
                this_round, watch.next_round = watch.next_round, asyncio.Event()
                try:
                    await self._poll(node, watch)
                    missed = False
                except NotAsked as fault:
                    self._not_asked(node, str(fault))
                except NoAnswer as fault:
                    # One miss is forgiven, since a board that is loading can be slow, and a gateway can fail once.
                    if missed or watch.suspicion or isinstance(fault, Refused) or not node.healthy:
                        self.apply(node, Down(str(fault)))
                    missed = True
                except Exception:
                    logger.exception("Node %s could not be read", node.name)
                    self.apply(node, Down("gave a listing that could not be read"))
                watch.tried.set()
                this_round.set()
                # Polls are rate-limited, or a node that never lists what it has loaded would get one for every request.
                now, discovery_s = time.monotonic(), self._cluster.settings.discovery_s
                paid_until = max(paid_until, now) + min(_POLL_GAP_S, discovery_s)
                if (rest_s := paid_until - now - _POLLS_AT_ONCE * _POLL_GAP_S) > 0:
                    await asyncio.sleep(rest_s)
                await _until_set([watch.wanted], poll_interval_s(discovery_s, len(self._watches)))

    async def _poll(self, node: Node, watch: _Watch) -> None:
        # A node that was down may come back as another version, or another kind of server.
        if not (node.healthy and watch.tried.is_set()):
            watch.backend = await recognise(watch.transport)
        listed = await watch.backend.list_tags(self._cluster.settings.access.cloud_models)
        self._clear_suspicion(node)
        load_events, loaded = node.load_events, LoadedListed(None)
        # A node that cannot say what it has loaded can still answer.
        with contextlib.suppress(NoAnswer):
            loaded = await watch.backend.list_loaded()
        before = node.healthy, {key: tag.digest for key, tag in node.tags.items()}
        self.apply(node, replace(listed, kind=watch.backend.kind))
        if before != (True, {key: tag.digest for key, tag in node.tags.items()}) and self._announcing:
            names = (
                ", ".join(sorted(tag.name for tag in node.tags.values()))
                or f"no models. {advice_to_add_model(node.kind)}"
            )
            logger.info("Node %s is up, with %s", node.name, names)
        self.apply(node, loaded if load_events == node.load_events else LoadedListed(None))

    def _not_asked(self, node: Node, problem: str) -> None:
        """A node that is up stays up. One that is down gets this as the reason why it stays so."""
        self._clear_suspicion(node)
        if not node.healthy:
            self.apply(node, Down(problem))
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_GAP_S
            logger.warning("Node %s %s", node.name, problem)


async def _until_set(events: Iterable[asyncio.Event], timeout_s: float | None) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            for event in events:
                await event.wait()
