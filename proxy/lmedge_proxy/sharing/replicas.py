"""Tells the other replicas what this one finds out, and takes in what they tell."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence

from msgspec.structs import replace

from lmedge_proxy import messages
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.embedding.digests import Digests, Source
from lmedge_proxy.maintenance.parts import Maintenance
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import RegistryError
from lmedge_proxy.registry.trace import Trace
from lmedge_proxy.sharing import node_state
from lmedge_proxy.sharing.peers import Found, Peers
from lmedge_proxy.sharing.stream import Heard, Stream
from lmedge_router.buffer.link import RedisLink

logger = logging.getLogger(__name__)

# A missing trace is looked for again after each of these pauses, since its replica sends it just after the reply.
_PAUSES_S = (0.025, 0.05, 0.125, 0.3)


class Replicas(Peers):
    def __init__(
        self, link: RedisLink, dispatcher: Dispatcher, recorder: Recorder, digests: Digests, maintenance: Maintenance
    ) -> None:
        self._link, self._recorder, self._digests = link, recorder, digests
        self._drains, self._keys, self._warmer = (
            maintenance.drains.shared,
            maintenance.keyring.shared,
            maintenance.warmer,
        )
        self._cluster, self._discovery, self._learner = dispatcher.cluster, dispatcher.discovery, dispatcher.learner
        self.stream = Stream(link, self._take)
        dispatcher.tell = digests.tell = self.stream.send
        self._discovery.share = lambda node, change, now: self.stream.send(node_state.message_for(node, change, now))
        self._drains.tell = lambda url, record: self.stream.send(messages.DrainChanged(url, record))
        self._keys.tell = lambda name, record: self.stream.send(messages.KeyChanged(name, record))
        recorder.on_record = self._traced
        link.watch(self._greet)
        self._greet()

    async def follow(self) -> None:
        # The learner must first list the registry, so that it does not learn a trace from both there and Redis.
        await self._learner.listed.wait()
        await self.stream.keep_reading()

    async def catch_up(self) -> None:
        if self._learner.listed.is_set():
            await self.stream.catch_up()

    async def find(self, look: Callable[[], Awaitable[Found | None]]) -> Found | None:
        await self.catch_up()
        for pause_s in _PAUSES_S:
            if (found := await look()) is not None or self._link.fault:
                return found
            await asyncio.sleep(pause_s)
        return await look()

    async def labelled(self, before: Trace, correct: bool, run: str | None = None) -> None:
        self.stream.send(messages.Labelled(_without_text(before), correct, run))
        await self.stream.flush()

    async def flush(self) -> bool:
        await self.stream.flush()
        return not self._link.fault

    def _traced(self, trace: Trace) -> None:
        self.stream.send(messages.Traced(_without_text(trace)), urgent=False)

    def _greet(self) -> None:
        if not self._link.fault:
            self.stream.send(messages.Joined())
            self._announce()

    def _announce(self) -> None:
        """Redis keeps nothing for long, so a replica that joins is told all that should last."""
        for lasting in (self._digests, self._drains, self._keys):
            lasting.announce()

    async def _take(self, batch: Sequence[Heard]) -> None:
        for heard in batch:
            try:
                await self._apply(heard)
            except RegistryError as error:
                logger.warning("Another replica's label was not stored. %s", error)
            except Exception:
                logger.exception("Another replica's finding (%s) could not be used", type(heard.message).__name__)

    async def _apply(self, heard: Heard) -> None:
        history = self._cluster.history
        match message := heard.message:
            case messages.Traced(trace):
                self._recorder.keep(trace)
                self._learner.observe_shared(trace)
            case messages.Labelled():
                # A replica applies its own labels too. If two disagree, all end with the one that Redis got last.
                await self._take_label(message, heard.sent)
            case messages.Joined():
                if heard.age_s < node_state.FRESH_S:
                    self._announce()
            case messages.DrainChanged():
                self._drains.adopt(message.url, message.record)
            case messages.KeyChanged():
                self._keys.adopt(message.name, message.record)
            case messages.CrowdedOut():
                if heard.age_s < node_state.FRESH_S:
                    self._warmer.adopt(message)
            case messages.Chose():
                await self._digests.adopt(message.tag, Source(message.node, message.digest))
            case messages.Called():
                history.conversations.note_call(message.call_id, message.tag)
            case messages.Answered(placement, took_s, context):
                ended = time.monotonic() - heard.age_s
                history.observe_ended(replace(placement, at=ended - took_s), ended)
                if context is not None:
                    history.conversations.note_context(context, placement.tag)
            case _:
                if node := self._cluster.nodes.get(message.node):
                    node_state.adopt(message, heard.age_s, node, self._discovery, time.monotonic())

    async def _take_label(self, label: messages.Labelled, sent: float) -> None:
        trace = label.trace
        if (forgotten := self._learner.forgotten.when(trace.id)) is not None:
            if sent <= forgotten:
                return
            # A sender with another data folder may still have had the label that was forgotten here.
            trace = replace(trace, correct=None, label_run=None)
        self._recorder.keep(trace)
        self._learner.observe_label(trace, label.correct, label.run)
        await self._recorder.read(lambda store: store.label(trace.id, label.correct, label.run))


def _without_text(trace: Trace) -> Trace:
    return replace(trace, prompt=None, answer=None)
