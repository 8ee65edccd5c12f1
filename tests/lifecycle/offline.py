"""The real dispatcher, lanes and discovery, with a clock that jumps and a backend that the test works by hand.

No test that uses this opens a connection or waits: `wait(300)` runs five minutes of timers at once.
"""

import asyncio
import contextlib
import selectors
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np
from msgspec.structs import replace
from prometheus_client import CollectorRegistry

from lmedge_config.schema import NodeSettings, Settings
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest, Message
from lmedge_proxy.backends import registration
from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.backends.interface import Backend, Embedded
from lmedge_proxy.backends.resuming import Continuation
from lmedge_proxy.dispatch.cache import AnswerCache
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.lane import notify
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.embedding.digests import Digests
from lmedge_proxy.embedding.dispatcher import EmbeddingDispatcher
from lmedge_proxy.embedding.pieces import pieces_of
from lmedge_proxy.embedding.scheduler import EmbeddingScheduler
from lmedge_proxy.events import Delta, Done
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.job import ANYONE
from lmedge_proxy.metrics.decisions import DecisionMetrics
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.buffer.in_process import InProcessBuffer
from lmedge_router.state.changes import LoadedListed, TagsListed
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Loaded, NodeTraits
from tests.builders import make_tag

CHAT = make_tag("m:latest", can=("tools",))
EMBEDDER = replace(make_tag("e:latest", gb=0.3, billions=0.1), capabilities=frozenset({"embedding"}))
TOKEN, DONE = Delta("word "), Done("stop", Timings(10, 50, prefill_s=0.01, decode_s=1.0))


class _JumpingClock(selectors.DefaultSelector):
    """Where the event loop would sleep until its next timer, this moves the time on to it."""

    now = 1_000.0

    def select(self, timeout=None):
        self.now += timeout
        return []


@dataclass
class Call:
    """A request that a node has in hand."""

    node: str
    request: object
    replies: asyncio.Queue = field(default_factory=asyncio.Queue)


@dataclass
class Asked:
    """A request as its client sees it."""

    tracer: Tracer
    events: list = field(default_factory=list)
    task: asyncio.Task = None

    @property
    def error(self):
        return self.task.exception() if self.task.done() and not self.task.cancelled() else None


class _Puppet(Backend):
    kind, offline = "puppet", None

    async def recognises(self):
        return True

    async def list_tags(self, cloud_models):
        if self._node.name in self.offline.frozen:
            await asyncio.sleep(5)
            raise NoAnswer("did not answer")
        tags = [tag for tag in (CHAT, EMBEDDER) if tag.key not in self.offline.removed]
        return TagsListed(tags, {tag.key: self.offline.traits for tag in tags})

    async def list_loaded(self):
        return LoadedListed([Loaded(key, 4_096, 0, 0) for key in self.offline.loaded])

    async def continuation(self, request, begun, tag, window, watchdog):
        return Continuation(begun.added_to(request), begun)

    async def generate(self, request, tag, window, watchdog, sink):
        with self._in_hand(request, watchdog) as next_reply:
            event = None
            while not isinstance(event, Done):
                if taking := sink([event := await next_reply()]):
                    await taking
                watchdog.heard()

    async def embed(self, request, tag, window, watchdog):
        with self._in_hand(request, watchdog) as next_reply:
            while not isinstance(await next_reply(), Done):
                pass
        return Embedded(np.ones((len(request.texts), 4)), DONE.timings)

    @contextlib.contextmanager
    def _in_hand(self, request, watchdog):
        async def next_reply():
            if isinstance(reply := await watchdog.guard(call.replies.get()), Exception):
                raise reply
            return reply

        self.offline.calls.append(call := Call(self._node.name, request))
        self.offline.sent.append(call)
        try:
            yield next_reply
        finally:
            watchdog.close()
            self.offline.calls.remove(call)


class Offline(contextlib.ExitStack):
    def __init__(self, nodes="ab", loaded=(CHAT.key, EMBEDDER.key), **settings):
        super().__init__()
        self.calls, self.sent = [], []  # those in hand, and all so far
        self.loaded, self.traits, self.frozen, self.removed = list(loaded), NodeTraits(), set(), set()
        self._clock = _JumpingClock()
        self.loop = asyncio.SelectorEventLoop(self._clock)
        self.callback(self.loop.close)
        for name in ("time.monotonic", "lmedge_proxy.backends.pauses._clock_s"):
            self.enter_context(mock.patch(name, partial(getattr, self._clock, "now")))
        self.enter_context(mock.patch.object(_Puppet, "offline", self))
        self.callback(registration.BACKENDS.remove, _Puppet)
        registration.BACKENDS.insert(0, _Puppet)
        self.callback(self._cancel_all)

        listed = tuple(NodeSettings(f"http://{name}", name) for name in nodes)
        self.cluster = cluster = Cluster(replace(msgspec.convert(settings, Settings), nodes=listed))
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        learner = Learner(cluster, None, folder)
        metrics = DecisionMetrics(CollectorRegistry())
        chats = Scheduler(cluster, InProcessBuffer(), metrics)
        self.lanes = chats, EmbeddingScheduler(cluster, InProcessBuffer(), metrics.planning)
        self.discovery = Discovery(cluster, None, partial(notify, self.lanes))
        admission, digests = Admission(cluster, learner.predictor), Digests(cluster, folder)
        # Its file is written in a thread, for which a jumping clock would not wait.
        digests._keep = mock.AsyncMock()
        self._chats = Dispatcher(cluster, learner, AnswerCache(cluster), admission, chats, self.discovery)
        self._embeddings = EmbeddingDispatcher(cluster, admission, self.lanes[1], digests, self.discovery)
        self._tasks = [self.loop.create_task(part.run()) for part in (*self.lanes, self.discovery)]
        self.wait()

    @property
    def now(self):
        return self._clock.now

    def wait(self, seconds=1e-6):
        """Runs everything that is ready, and every timer that falls in this time."""
        self.loop.run_until_complete(asyncio.sleep(seconds))

    def do(self, action, *arguments):
        """For an action that needs the event loop to be running."""
        self.loop.call_soon(action, *arguments)
        self.wait()

    def reload(self, *nodes):
        self.cluster.reconfigure(replace(self.cluster.settings, nodes=nodes))
        for part in (self.discovery, *self.lanes):
            part.reconfigure()
        self.wait()

    def chat(self, text="Hello", streamed=True, **fields):
        request = ChatRequest(CHAT.key, (Message("user", text),), **fields)

        async def answer(asked):
            async def take(batch):
                asked.events += batch

            await self._chats.answer(self._chats.job(request, asked.tracer, streamed=streamed), asked.tracer, take)

        return self._start(answer)

    def embed(self):
        async def answer(asked):
            job = await self._embeddings.admit(EmbeddingRequest(EMBEDDER.key, ("Hello",)), asked.tracer, ANYONE)
            [piece] = pieces_of(job.request.texts, job.tag, self._embeddings.nodes_for(job))
            asked.events.append(await self._embeddings.embed(job, piece, asked.tracer))

        return self._start(answer)

    def reply(self, *replies, to=0):
        """Has a node send these events for a call that it has in hand. A fault is given as a function of its name."""
        call = self.calls[to]
        for reply in replies:
            call.replies.put_nowait(reply(call.node) if callable(reply) else reply)
        self.wait()

    def _start(self, answer):
        asked = Asked(Tracer(f"req_{len(self._tasks)}", "test", None, store_text=False))
        asked.task = self.loop.create_task(answer(asked))
        self._tasks.append(asked.task)
        self.wait()
        return asked

    def _cancel_all(self):
        for task in reversed(self._tasks):
            task.cancel()
        self.loop.run_until_complete(asyncio.gather(*self._tasks, return_exceptions=True))
