"""One request that asks a node for work, in any dialect. Whatever becomes of it, it leaves its trace."""

import logging
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from typing import Any, TypeVar

import msgspec

from lmedge_proxy.api.bodies.intake import Claim
from lmedge_proxy.api.connection import ClientLeft, Connection
from lmedge_proxy.api.dialect import Dialect, Reply, error_headers
from lmedge_proxy.api.guards.access import Caller
from lmedge_proxy.api.guards.redaction import public_error
from lmedge_proxy.api.preferences import NeutralRequest, settled
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.errors import RequestError, internal
from lmedge_proxy.request_log import log_request

logger = logging.getLogger(__name__)

_Read = TypeVar("_Read")
_NO_HEADERS: Mapping[str, str] = {}


class Exchange:
    def __init__(
        self,
        proxy: Proxy,
        connection: Connection,
        headers: Mapping[str, str],
        caller: Caller,
        request_id: str,
        dialect: Dialect,
    ) -> None:
        self.proxy, self.connection, self._headers = proxy, connection, headers
        self.caller, self.dialect = caller, dialect
        self.tracer = self._tracer(request_id)
        self._spare_quota: AsyncExitStack | None = None  # made on demand, since few requests have parts
        self.reply: Reply | None = None  # what ends the stream if it fails

    async def serve(
        self,
        read: Callable[[bytes, Mapping[str, str]], _Read],
        respond: Callable[["Exchange", _Read], Coroutine[Any, Any, None]],
    ) -> None:
        """`respond` is cancelled if the client leaves, and what it raises is sent in the dialect's form."""
        proxy, connection = self.proxy, self.connection
        try:
            async with proxy.quotas.admitted(self.caller.name, proxy.settings):
                try:
                    async with proxy.shutdown.guarded():
                        with Claim(proxy.intake, proxy.settings.limits) as claim:
                            await connection.while_connected(respond(self, await self._take_body(claim, read)))
                finally:
                    if self._spare_quota:
                        await self._spare_quota.aclose()
        except ClientLeft:
            pass
        except RequestError as error:
            await self._fail(error)
        except Exception:
            logger.exception("Request %s failed", self.tracer.trace.id)
            await self._fail(internal())
        finally:
            self._record(self.tracer)

    def accept(self, request: NeutralRequest) -> NeutralRequest:
        """Notes whose request this is, and returns it with the preferences of its profile and key."""
        if self.proxy.settings.registry.store_users:
            self.tracer.asked_by(request.preferences.user)
        return settled(request, self.caller, self.proxy.dispatcher.cluster.names)

    @contextmanager
    def part(self, number: int) -> Iterator[Tracer]:
        """Each further piece of work has a trace of its own, since it has its own node. Part 0 is the request's."""
        if not number:
            yield self.tracer
            return
        tracer = self._tracer(f"{self.tracer.trace.id}-{number}")
        tracer.prompt_features = self.tracer.prompt_features
        tracer.asked_by(self.tracer.trace.user)
        try:
            yield tracer
        except RequestError as error:
            tracer.failed(error)
            raise
        finally:
            self._record(tracer)

    async def parts_at_once(self, wanted: int) -> int:
        """Each part that runs beside the first counts against the key's `concurrency`, until the request ends."""
        spare = self.proxy.quotas.spare(self.caller.name, self.proxy.settings, wanted - 1)
        self._spare_quota = self._spare_quota or AsyncExitStack()
        return 1 + await self._spare_quota.enter_async_context(spare)

    @property
    def placed_headers(self) -> dict[str, str]:
        trace = self.tracer.trace
        return {"x-lmedge-node": trace.node, "x-lmedge-model": trace.model} if trace.node and trace.model else {}

    async def _take_body(self, claim: Claim, read: Callable[[bytes, Mapping[str, str]], _Read]) -> _Read:
        # Only the body's reader needs the headers, so they are not kept while the request waits.
        connection, headers, self._headers = self.connection, self._headers, _NO_HEADERS
        stall_s = None if connection.has_whole_body else self.proxy.settings.timeouts.slow_client_s
        return await self.proxy.intake.take(claim, connection.receive, headers, stall_s, lambda raw: read(raw, headers))

    def _tracer(self, trace_id: str) -> Tracer:
        return Tracer(trace_id, self.dialect.name, self.caller.name, self.proxy.settings.registry.store_text)

    async def _fail(self, error: RequestError) -> None:
        self.tracer.failed(error)
        self.proxy.metrics.count_rejection(error.code)
        shown = public_error(error)
        if self.connection.started:
            await self.connection.write(self.reply.fail(shown) if self.reply else b"", more=False)
        else:
            headers = error_headers(error) | self.placed_headers
            await self.connection.send_json(error.status, msgspec.json.encode(self.dialect.error_body(shown)), headers)

    def _record(self, tracer: Tracer) -> None:
        trace = tracer.close()
        self.proxy.recorder.record(trace)
        self.proxy.metrics.count(trace)
        log_request(trace)
