"""What an attempt shows before it has a trace: that a model loaded, how fast it goes, that a node is gone."""

import time

from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy.dispatch.job import Job
from lmedge_proxy.events import Done
from lmedge_proxy.ollama.discovery import Discovery
from lmedge_proxy.ollama.faults import (
    BadAnswer,
    CallersMistake,
    NodeFault,
    OutOfMemory,
    Overflow,
    TagFault,
    TagMissing,
    Unreachable,
)
from lmedge_router.bench import WHOLE_NODE
from lmedge_router.cluster import Cluster
from lmedge_router.node import Node, route_to
from lmedge_router.ticket import Placement

# By then a stream's own pace is a better guide than a guess.
PACE_TOKENS = 16
PACE_S = 1.0
PACE_WEIGHT = 0.25
_LOAD_OPTIONS = frozenset({"num_gpu", "main_gpu", "num_batch", "num_thread", "use_mmap", "draft_num_predict"})


class Lessons:
    def __init__(
        self,
        cluster: Cluster,
        predictor: Predictor,
        discovery: Discovery,
        job: Job,
        placement: Placement,
        node: Node,
        tag: Tag,
    ) -> None:
        self._cluster, self._predictor, self._discovery = cluster, predictor, discovery
        self._job, self._placement, self._node, self._tag = job, placement, node, tag
        self._first_token_at: float | None = None
        self._began = time.monotonic()
        self._route = route_to(node.settings)
        self._tokens = 0
        self._paced = False

    def dispatched(self) -> None:
        if self._placement.cold:
            self._node.note_loading(self._tag)
            self._cluster.refresh(self._node)

    def streamed(self, tokens: int) -> None:
        if self._paced:
            return
        now = time.monotonic()
        if self._first_token_at is None:
            self._first_token_at = now
            self._loaded(self._placement.window)
            return
        self._tokens += tokens
        if self._tokens >= PACE_TOKENS and now - self._first_token_at >= PACE_S:
            self._paced = True
            tokens_s = self._tokens / (now - self._first_token_at)
            # A slow reader also slows a stream, so this only ever stands in for a missing measurement.
            if not self._node.speed.decode.knows(self._tag):
                self._node.speed.observe_pace(self._tag, tokens_s, self._placement.other_streams, PACE_WEIGHT)
                self._cluster.refresh(self._node)

    def called(self, call: ToolCall) -> None:
        self._cluster.history.conversations.note_call(call.id, self._tag.key)

    @property
    def had_tokens(self) -> bool:
        return self._first_token_at is not None

    def succeeded(self, done: Done) -> None:
        if done.context:
            self._cluster.history.conversations.note_context(done.context, self._tag.key)
        self._node.bench.note_success(self._tag.key, self._began)

    def failed(self, fault: NodeFault) -> None:
        node, tag = self._node, self._tag
        # After a reload, the failure may be that of an address which the node no longer has.
        if isinstance(fault, CallersMistake) or self._route != route_to(node.settings):
            self._discovery.ask_now(node)
        elif self._may_be_the_callers(fault):
            self._job.failed_on.add(node.name)
            self._discovery.ask_now(node)
        elif isinstance(fault, BadAnswer):
            self._job.failed_on.add(node.name)
            if node.bench.note_doubt(tag.key, self._job.id):
                self._discovery.mark_failed(node, [tag.key], fault.problem, self._began)
            self._discovery.ask_now(node)
        elif isinstance(fault, Unreachable):
            self._discovery.mark_down(node, fault.problem)
        elif isinstance(fault, TagMissing):
            self._discovery.mark_missing(node, tag)
        elif isinstance(fault, Overflow):
            self._overflowed(fault)
        elif isinstance(fault, OutOfMemory | TagFault):
            if isinstance(fault, OutOfMemory) and self._placement.cold and not self.had_tokens:
                node.note_out_of_memory(tag, self._placement.window, time.monotonic())
            self._discovery.mark_failed(node, [tag.key], fault.problem, self._began)
        else:
            # The tag as well, so that its time goes on doubling even if the node's other tags work.
            self._job.failed_on.add(node.name)
            self._discovery.mark_failed(node, [tag.key, WHOLE_NODE], fault.problem, self._began)

    def _may_be_the_callers(self, fault: NodeFault) -> bool:
        """One caller's `num_gpu: 999` must not take the model from everyone."""
        could_be_a_load = type(fault) in (NodeFault, OutOfMemory, TagFault) and not self.had_tokens
        return could_be_a_load and not _LOAD_OPTIONS.isdisjoint(self._job.request.options)

    def _overflowed(self, fault: Overflow) -> None:
        job, window = self._job, fault.window or self._placement.window
        if fault.window and not self._placement.pin_window:
            self._node.note_default_window(self._tag, window)
        self._loaded(window)
        self._predictor.observe_prompt(job.features, self._tag, fault.prompt_tokens)
        job.counted_tokens = fault.prompt_tokens or window

    def _loaded(self, window: int) -> None:
        resident = self._node.resident.get(self._tag.weights)
        if resident is None or resident.window != window:
            self._discovery.mark_loaded(self._node, self._tag, window, self._placement.pin_window)
