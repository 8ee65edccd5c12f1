"""POST /v1/chat/completions. Whatever becomes of a request here, it leaves exactly one trace."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager
from functools import partial

from lmedge_proxy.api.access import Caller
from lmedge_proxy.api.connection import ClientLeft, Connection
from lmedge_proxy.api.openai.chat_reply import StreamedReply, error_event, whole_reply
from lmedge_proxy.api.openai.chat_request import ChatCall, read_chat
from lmedge_proxy.api.openai.errors import error_body, error_headers
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.errors import RequestError, internal
from lmedge_proxy.events import Event, Finished
from lmedge_proxy.registry.trace import Trace

logger = logging.getLogger(__name__)

_HEARTBEAT = b": waiting\n\n"
_STREAM_HEADERS = {
    "content-type": "text/event-stream; charset=utf-8",
    "cache-control": "no-cache",
    "x-accel-buffering": "no",
}


async def serve_chat(
    proxy: Proxy, connection: Connection, headers: Mapping[str, str], caller: Caller, request_id: str
) -> None:
    tracer = Tracer(request_id, "openai", caller.name, proxy.settings.registry.store_text)
    try:
        with proxy.quotas.taken(caller, proxy.settings):
            read = partial(read_chat, headers=headers)
            async with (
                proxy.drain.guarded(),
                proxy.intake.taken(connection.receive, headers, proxy.settings, read) as call,
            ):
                tracer.trace.stream = call.stream
                caller.check(call.request)
                await connection.while_connected(_answer(proxy, connection, call, caller, tracer))
    except ClientLeft:
        pass
    except RequestError as error:
        await _fail(connection, tracer, error)
    except Exception:
        logger.exception("Request %s failed", request_id)
        await _fail(connection, tracer, internal())
    finally:
        trace = tracer.close()
        proxy.recorder.record(trace)
        proxy.metrics.count(trace)
        _log(trace)


async def _answer(proxy: Proxy, connection: Connection, call: ChatCall, caller: Caller, tracer: Tracer) -> None:
    trace = tracer.trace
    async with aclosing(proxy.dispatcher.answer(call.request, tracer, caller.client)) as batches:
        if call.stream:
            async with _heartbeats(connection, proxy.settings.timeouts.heartbeat_s):
                last = await _stream(
                    connection, StreamedReply(trace.id, trace.created, call.include_usage), batches, trace
                )
            await connection.write(last, more=False)
            return
        events = [event async for batch in batches for event in batch]
    finished = next(event for event in reversed(events) if isinstance(event, Finished))
    await connection.send_json(200, whole_reply(trace.id, trace.created, events, finished), _placed_headers(trace))


async def _stream(
    connection: Connection, reply: StreamedReply, batches: AsyncIterator[list[Event]], trace: Trace
) -> bytes:
    """Returns the last of the stream, unsent."""
    last = b""
    async for batch in batches:
        if not connection.started:
            await connection.start(200, _STREAM_HEADERS | _placed_headers(trace))
        if isinstance(batch[-1], Finished):
            # Held until the slot is free, so that the client's next request finds it so.
            last = reply.write(batch)
        else:
            await connection.write(reply.write(batch))
    return last


@asynccontextmanager
async def _heartbeats(connection: Connection, every_s: float) -> AsyncIterator[None]:
    """Comments in each long silence, so that nothing on the way times out. The first one sends the headers."""
    loop = asyncio.get_running_loop()

    async def beat() -> None:
        while True:
            await asyncio.sleep(connection.written_at + every_s - loop.time())
            if loop.time() - connection.written_at > every_s / 2:
                if not connection.started:
                    # Not the node and tag: a failure could still change them.
                    await connection.start(200, _STREAM_HEADERS)
                await connection.write(_HEARTBEAT)

    beating = asyncio.create_task(beat())
    try:
        yield
    finally:
        beating.cancel()


async def _fail(connection: Connection, tracer: Tracer, error: RequestError) -> None:
    tracer.failed(error)
    if connection.started:
        await connection.write(error_event(error), more=False)
    else:
        await connection.send_json(
            error.status, error_body(error), error_headers(error) | _placed_headers(tracer.trace)
        )


def _placed_headers(trace: Trace) -> dict[str, str]:
    return {"x-lmedge-node": trace.node, "x-lmedge-model": trace.model} if trace.node and trace.model else {}


def _log(trace: Trace) -> None:
    where = f" {trace.model} on {trace.node}" if trace.node else ""
    cause = f" ({trace.error.status} {trace.error.code})" if trace.error else ""
    observed = trace.observations
    logger.info(
        "%s %s%s%s in %.2f s, waited %.2f s", trace.id, trace.outcome, cause, where, observed.total_s, observed.wait_s
    )
