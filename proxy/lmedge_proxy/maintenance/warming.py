"""Loads the tags of `nodes.keep_loaded` when their WarmSet says so, as background requests that yield to users."""

import asyncio
import contextlib
import itertools
import logging
import time

from lmedge_config.model_names import tag_key
from lmedge_config.schema import NodeSettings
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import ChatRequest, Message, Preferences
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.tracing import Tracer, new_request_id
from lmedge_proxy.embedding.dispatcher import EmbeddingDispatcher
from lmedge_proxy.embedding.pieces import Piece
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.job import ANYONE
from lmedge_proxy.messages import CrowdedOut
from lmedge_proxy.registry.recorder import Recorder
from lmedge_router.state.changes import Unloaded
from lmedge_router.state.node import Node
from lmedge_router.state.warm_set import KEEP_ALIVE_S, WarmSet

logger = logging.getLogger(__name__)

_LOOK_S, _YIELD_CHECK_S = 0.25, 0.05
_QUEUE_HEAD = 8


class Warmer:
    def __init__(self, dispatcher: Dispatcher, embeddings: EmbeddingDispatcher, recorder: Recorder) -> None:
        self._dispatcher, self._embeddings, self._recorder = dispatcher, embeddings, recorder
        self._lanes = dispatcher.scheduler, embeddings.scheduler
        self._sets: dict[NodeSettings, WarmSet] = {}
        self._loads: dict[str, asyncio.Task[None]] = {}  # by node
        self.faults: list[str] = []

    async def run(self, leads: bool) -> None:
        """Of the workers on one machine, only the one that leads sends loads. All of them report the faults."""
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._loads = {name: task for name, task in self._loads.items() if not task.done()}
                self._follow_the_nodes()
                for warm in self._sets.values():
                    node = warm.node
                    tag = warm.due(node.name in self._loads or self._is_busy(node), time.monotonic())
                    if tag and leads and node.usable:
                        self._loads[node.name] = tasks.create_task(self._keep(warm, tag))
                await asyncio.sleep(_LOOK_S)

    def adopt(self, message: CrowdedOut) -> None:
        for warm in self._sets.values():
            if warm.node.name == message.node:
                warm.note_crowded_out(message.tag, time.monotonic())

    def _follow_the_nodes(self) -> None:
        nodes = [node for node in self._dispatcher.cluster.nodes.values() if node.settings.keep_loaded and node.healthy]
        known = {settings: warm for settings, warm in self._sets.items() if warm.node in nodes}
        self._sets = {node.settings: known.get(node.settings) or WarmSet(node, time.monotonic()) for node in nodes}
        faults = [problem for warm in self._sets.values() for problem in warm.plan()[1]]
        for fault in faults:
            if fault not in self.faults:
                logger.warning("%s", fault)
        self.faults = faults

    def _is_busy(self, node: Node) -> bool:
        return any(each.node == node.name for lane in self._lanes for each in lane.backlog.running)

    async def _keep(self, warm: WarmSet, tag: Tag) -> None:
        node, discovery = warm.node, self._dispatcher.discovery
        resident_before = frozenset(node.resident)
        try:
            if not await self._load_unless_needed(node, tag):
                return
        except RequestError as error:
            warm.note_failed(tag, error.message.rstrip("."), time.monotonic())
            return
        except Exception:
            logger.exception("Loading %s on node %s failed", tag.name, node.name)
            warm.note_failed(tag, "LMEdge failed, and its log has the cause", time.monotonic())
            return
        if tag.weights not in resident_before:
            logger.info("Loaded %s on node %s, for keep_loaded", tag.name, node.name)
        await discovery.refreshed([node])
        # What a node holds says nothing of this load once a user's request has come after it.
        if self._is_needed(node, tag) or node.resident.keys() - resident_before - {tag.weights}:
            return
        if in_the_way := warm.note_loaded(tag, resident_before, time.monotonic()):
            if in_the_way.key in map(tag_key, node.settings.keep_loaded):
                self._dispatcher.tell(CrowdedOut(node.name, in_the_way.key))
            with contextlib.suppress(NoAnswer):
                await discovery.backend(node).unload(in_the_way)
                discovery.apply(node, Unloaded(in_the_way))

    async def _load_unless_needed(self, node: Node, tag: Tag) -> bool:
        """Hangs up, which ends the load, and returns False if a user needs the node for another model."""
        loading = asyncio.create_task(self._load(node, tag))
        try:
            while not (loading.done() or self._is_needed(node, tag)):
                await asyncio.wait([loading], timeout=_YIELD_CHECK_S)
        finally:
            loading.cancel()
            await asyncio.wait([loading])
        if not loading.cancelled():
            loading.result()
        return not loading.cancelled()

    def _is_needed(self, node: Node, tag: Tag) -> bool:
        wanted = [(each.node, each.tag) for lane in self._lanes for each in lane.backlog.running]
        wanted += [(each.node or node.name, each.tag or "") for each in self._embeddings.scheduler.backlog.waiting]
        for estimate in itertools.islice(self._dispatcher.scheduler.outlook(), _QUEUE_HEAD):
            if (row := estimate.first_choice()) is not None:
                chosen_node, chosen_tag = estimate.candidates.pairs[row]
                wanted.append((chosen_node.name, chosen_tag.key))
        here = (node.tags[key] for name, key in wanted if name == node.name and key in node.tags)
        return any(other.weights != tag.weights for other in here)

    async def _load(self, node: Node, tag: Tag) -> None:
        # As for a probe, `profiling` ends the load with its request, and `streamed` keeps it from being preempted.
        preferences = Preferences(priority="background", node=node.name, profiling=True)
        tracer = Tracer(new_request_id(), "probe", None, store_text=False)
        tracer.trace.source, tracer.trace.requested_model = "load", tag.key
        try:
            if "completion" in tag.capabilities:
                request = ChatRequest(
                    tag.key, (Message("user"),), load_only=True, keep_alive=KEEP_ALIVE_S, preferences=preferences
                )
                await self._dispatcher.answer(self._dispatcher.job(request, tracer, streamed=True), tracer)
            else:
                no_texts = EmbeddingRequest(tag.key, (), keep_alive=KEEP_ALIVE_S, preferences=preferences)
                job = await self._embeddings.admit(no_texts, tracer, ANYONE)
                await self._embeddings.embed(job, Piece(0, (), 0, 0), tracer)
        except RequestError as error:
            # Only a failure leaves a trace, or the renewals would crowd out the users' requests on a quiet cluster.
            tracer.failed(error)
            self._recorder.record(tracer.close())
            raise
