"""What a generation shows before it has a trace: that its model loaded, and how fast it goes."""

import time

from msgspec.structs import replace

from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ToolCall
from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.faults import NodeFault, Overflow
from lmedge_proxy.backends.watchdog import SilenceLimit
from lmedge_proxy.dispatch.blame import Blame
from lmedge_proxy.events import Done
from lmedge_proxy.lifecycle.crashes import Crashes
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement

# By then a stream's own pace is a better guide than a guess.
PACE_TOKENS = 16
PACE_S = 1.0
PACE_WEIGHT = 0.25


class Lessons(Blame):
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
        super().__init__(cluster, discovery, placement, node, tag)
        self._predictor, self._job = predictor, job
        self._first_token_at: float | None = None
        self._tokens = 0
        self._paced = False

    def streamed(self, tokens: int, watchdog: SilenceLimit) -> None:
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
            if not (self._node.speed.decode.knows(self._tag) or watchdog.paused_s):
                speed, other_streams = self._node.speed, self._placement.other_streams
                speed.observe_pace(self._tag, tokens_s, other_streams, PACE_WEIGHT, speed.slowdown(self._tag))
                self._cluster.refresh(self._node)

    def called(self, call: ToolCall) -> None:
        self._cluster.history.conversations.note_call(call.id, self._tag.key)
        self._discovery.tell(messages.Called(call.id, self._tag.key))

    @property
    def had_tokens(self) -> bool:
        return self._first_token_at is not None

    def succeeded(self, done: Done) -> None:
        if done.context:
            self._cluster.history.conversations.note_context(done.context, self._tag.key)
        self._worked()
        if self._discovery.tell is messages.tell_nobody:
            return
        brief = replace(self._placement, at=0.0, candidates=self._placement.candidates[:1])
        context = hash(done.context) if done.context else None
        self._discovery.tell(messages.Answered(brief, time.monotonic() - self.began, context))

    def failed(self, fault: NodeFault, crashes: Crashes) -> None:
        job, completion = self._job, self._job.request.completion
        if crashes.explains(fault, job.suspect, self._node.name, self.began):
            self._excuse(job.failed_on)
        else:
            context = ["context"] if completion and completion.context else []
            self._blame(fault, job.id, [*job.request.options, *context], job.failed_on)

    def _overflowed(self, fault: Overflow) -> None:
        job, window = self._job, fault.window or self._placement.window
        if fault.window and not self._placement.pin_window:
            self._node.note_default_window(self._tag, window)
        self._loaded(window)
        self._predictor.observe_prompt(job.features, self._tag, fault.prompt_tokens)
        job.counted_tokens = fault.prompt_tokens or window
