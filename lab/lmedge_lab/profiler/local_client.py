"""The profiler's requests to the proxy of its own process. They need no key, and count against no key's limits."""

from collections.abc import Sequence

import msgspec

from lmedge_lab.profiler.client import ProxyError, Reply
from lmedge_predictors.request import ChatRequest, Message, Preferences, Tool, ToolCall
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.dispatch.tracing import Tracer, new_request_id
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Event, Finished
from lmedge_proxy.registry.faults import RegistryError
from lmedge_proxy.registry.trace import Observations, Trace
from lmedge_proxy.status import Status


class LocalClient:
    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self.request_ids: set[str] = set()
        """Of every request that it has made, by which its tickets can be told from users'."""

    async def status(self) -> Status:
        return self._proxy.status()

    async def chat(
        self, node: str, tag: str, prompt: str, max_tokens: int, *, tools: Sequence[Tool] = (), may_think: bool = True
    ) -> Reply:
        request = ChatRequest(
            tag,
            (Message("user", prompt),),
            tools=tuple(tools),
            think=None if may_think else False,
            max_tokens=max_tokens,
            preferences=Preferences(priority="background", node=node, profiling=True),
        )
        tracer = Tracer(new_request_id(), "probe", None, self._proxy.settings.registry.store_text)
        self.request_ids.add(tracer.trace.id)
        events: list[Event] = []

        async def take(batch: list[Event]) -> None:
            events.extend(batch)

        try:
            await self._proxy.dispatcher.answer(self._proxy.dispatcher.job(request, tracer), tracer, take)
        except RequestError as error:
            tracer.failed(error)
            raise ProxyError(error.status, error.code, error.message) from None
        finally:
            self._proxy.recorder.record(tracer.close())
        deltas = [event for event in events if isinstance(event, Delta)]
        return Reply(
            tracer.trace.id,
            text="".join(delta.text for delta in deltas),
            reasoning="".join(delta.reasoning for delta in deltas),
            cut_off=any(isinstance(event, Finished) and event.reason == "length" for event in events),
            calls=tuple(event for event in events if isinstance(event, ToolCall)),
        )

    async def label(self, reply: Reply, correct: bool, run: str) -> None:
        trace = await self._trace(reply)
        try:
            await self._proxy.label(trace, correct, run)
        except RegistryError as error:
            raise ProxyError(503, "", str(error)) from None

    async def timings(self, reply: Reply) -> tuple[Observations, bool]:
        trace = await self._trace(reply)
        return trace.observations, bool(trace.placement and trace.placement.cold)

    async def _trace(self, reply: Reply) -> Trace:
        try:
            found = await self._proxy.recorder.read(lambda store: store.get(reply.id))
        except RegistryError as error:
            raise ProxyError(503, "", str(error)) from None
        if found is None:
            raise ProxyError(404, "trace_not_found", "The trace of an answer was not stored.")
        return msgspec.convert(found, Trace)
