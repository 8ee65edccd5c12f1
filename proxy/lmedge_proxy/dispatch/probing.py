"""Measures nodes with requests of its own: a new one, and a slow one that gets no traffic to show a recovery."""

import asyncio
import time
from dataclasses import dataclass

from lmedge_predictors.tag import Tag
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.tracing import Tracer, new_request_id
from lmedge_proxy.errors import RequestError
from lmedge_proxy.registry.recorder import Recorder
from lmedge_router.scouting import first_probes, probe_request
from lmedge_router.state.node import Node

# Below this share of its own best, a node has slowed down. Below this share of the fastest, it is slow.
_SLOWED, _SLOW = 0.7, 0.95
# A node that has always been slow most likely still is, and is asked this many times less often.
_SLOW_MULTIPLIER = 16
# Each probe that finds no change doubles the next wait, up to this many times, so that probes keep no model loaded.
_MOST_DOUBLINGS = 6
_GAINED = 1.1
_YIELD_CHECK_S = 0.02
_LOOK_S = 3.0


@dataclass(slots=True)
class _Watch:
    quiet_since: float
    samples: int = -1
    doublings: int = 0


class Prober:
    def __init__(self, dispatcher: Dispatcher, recorder: Recorder) -> None:
        self._dispatcher = dispatcher
        self._recorder = recorder
        self._watches = {name: _Watch(time.monotonic()) for name in dispatcher.cluster.nodes}

    @property
    def _first_wait_s(self) -> float:
        return self._dispatcher.cluster.settings.learning.probe_s

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch_slow_nodes())
            await self._scout(group)

    async def _scout(self, group: asyncio.TaskGroup) -> None:
        """A first probe does not give way to a chat, since that would waste its load and leave the node unmeasured."""
        scheduler, tried = self._dispatcher.scheduler, set[str]()
        while True:
            await scheduler.has_unmeasured.wait()
            scheduler.has_unmeasured.clear()
            for node, tag in first_probes(scheduler.view(), tried) if self._first_wait_s else ():
                tried.add(node.name)
                group.create_task(self._ask(node, tag))

    async def _watch_slow_nodes(self) -> None:
        cluster = self._dispatcher.cluster
        while True:
            await asyncio.sleep(min(self._first_wait_s / 5, _LOOK_S) or _LOOK_S)
            nodes = cluster.nodes
            self._watches = {name: self._watches.get(name) or _Watch(time.monotonic()) for name in nodes}
            fastest = max((node.speed.decode.typical or 0 for node in nodes.values()), default=0)
            for node in nodes.values():
                # With one node there is no choice to improve. A reload during a probe ends the round.
                if not self._first_wait_s or len(nodes) < 2 or cluster.nodes is not nodes:
                    break
                if tag := self._due(node, fastest):
                    await self._probe(node, tag)

    def _due(self, node: Node, fastest_gb_s: float) -> Tag | None:
        watch, decode, now = self._watches[node.name], node.speed.decode, time.monotonic()
        if decode.samples != watch.samples:
            watch.quiet_since, watch.samples, watch.doublings = now, decode.samples, 0
        waiting, running = self._dispatcher.scheduler.backlog
        if waiting or not node.usable or not decode.typical or any(p.node == node.name for p in running):
            return None
        slowed = decode.share_of_best < _SLOWED
        wait_s = self._first_wait_s * 2**watch.doublings * (1 if slowed else _SLOW_MULTIPLIER)
        if now - watch.quiet_since < wait_s or not (slowed or decode.typical < _SLOW * fastest_gb_s):
            return None
        measured = [tag for tag in node.tags.values() if decode.knows(tag)]
        # Loading a model is worth it only for a node that has been better, and only where it evicts nothing.
        usable = measured if slowed and not node.resident else [t for t in measured if t.weights in node.resident]
        return min(usable, key=lambda tag: tag.file_bytes, default=None)

    async def _probe(self, node: Node, tag: Tag) -> None:
        watch, decode = self._watches[node.name], node.speed.decode
        before = decode.of(tag)
        asking = asyncio.create_task(self._ask(node, tag))
        try:
            while not asking.done() and not self._someone_waits():
                await asyncio.wait([asking], timeout=_YIELD_CHECK_S)
        finally:
            asking.cancel()
            await asyncio.wait([asking])
        doublings = 0 if decode.of(tag) > before * _GAINED else min(watch.doublings + 1, _MOST_DOUBLINGS)
        watch.quiet_since, watch.samples, watch.doublings = time.monotonic(), decode.samples, doublings

    def _someone_waits(self) -> bool:
        return any(ticket.priority == "interactive" for ticket in self._dispatcher.scheduler.backlog.waiting)

    async def _ask(self, node: Node, tag: Tag) -> None:
        request = probe_request(node, tag)
        tracer = Tracer(new_request_id(), "probe", None, store_text=False)
        try:
            # A probe counts as streamed, so that a chat cancels it. One that is not would be queued again.
            await self._dispatcher.answer(self._dispatcher.job(request, tracer, streamed=True), tracer)
        except RequestError as error:
            tracer.failed(error)
        finally:
            self._recorder.record(tracer.close())
