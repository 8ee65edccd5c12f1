"""Runs one generation on one node."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import aiohttp
from aiohttp.abc import AbstractStreamWriter

from lmedge_proxy.backends.faults import ConnectionLost, LocalFailure, NodeFault, Unreachable, classify
from lmedge_proxy.backends.ollama.reader import ChatReader
from lmedge_proxy.backends.reach import tls, without_secrets
from lmedge_proxy.backends.shortages import shortage
from lmedge_proxy.backends.watchdog import SilenceLimit
from lmedge_proxy.events import NodeEvent
from lmedge_router.state.node import Node
from lmedge_router.state.resources import Link

_LAST_BYTES_S = 0.25
_ERROR_BYTES = 64 * 2**10
# Socket buffers swallow a smaller body at once, whatever the link.
_TIMED_BYTES = 2**20
# A machine that sleeps for longer than this may wake without its connections.
_SLEEP_S = 2.0

_Take = Callable[[list[NodeEvent]], Awaitable[None] | None]


class _TimedBody(aiohttp.BytesPayload):
    """Its tail is still in a buffer when the write ends, so the link can only look faster than it is."""

    def __init__(self, body: bytes, link: Link, watchdog: SilenceLimit) -> None:
        super().__init__(body)
        self._link, self._watchdog = link, watchdog

    async def write_with_length(self, writer: AbstractStreamWriter, content_length: int | None) -> None:
        began = time.monotonic()
        await super().write_with_length(writer, content_length)
        await writer.drain()
        now = time.monotonic()
        if not self._watchdog.paused_s:
            self._link.note_transfer(self.size or 0, now - began, now)


def open_session() -> aiohttp.ClientSession:
    """aiohttp rather than httpx, which costs twice the processor time for each stream."""
    return aiohttp.ClientSession(
        # The scheduler is what limits connections.
        connector=aiohttp.TCPConnector(limit=0),
        headers={"Content-Type": "application/json", "Accept-Encoding": "identity"},
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
    )


@contextlib.asynccontextmanager
async def posting(
    session: aiohttp.ClientSession, node: Node, path: str, body: bytes, watchdog: SilenceLimit
) -> AsyncIterator[aiohttp.ClientResponse]:
    """A reply of 200. Any other, and any failure to read it inside the block, is a NodeFault."""
    settings = node.settings
    with _as_node_faults(node, watchdog), contextlib.closing(watchdog):
        asking = session.post(
            f"{settings.url}{path}",
            data=_TimedBody(body, node.link, watchdog) if len(body) >= _TIMED_BYTES else aiohttp.BytesPayload(body),
            headers=settings.headers,
            ssl=tls(settings.ca_file) if settings.url.startswith("https:") else True,
            timeout=aiohttp.ClientTimeout(connect=watchdog.connect_s),
            allow_redirects=False,
        )
        async with await watchdog.guard(asking) as response:
            if response.status != 200:
                text = (await watchdog.guard(_error_body(response))).decode(errors="replace")
                raise classify(node.name, response.status, without_secrets(text, settings), body)
            yield response


async def generate(
    session: aiohttp.ClientSession, node: Node, path: str, body: bytes, watchdog: SilenceLimit, take: _Take
) -> None:
    """Gives `take` the events of each read from the socket. Cancelling hangs up, which stops the node."""
    async with posting(session, node, path, body, watchdog) as response:
        # In a task of its own, so that each token wakes three frames and not the whole request's twenty.
        await asyncio.create_task(_read(response, node, body, watchdog, take))


async def _read(response: aiohttp.ClientResponse, node: Node, sent: bytes, watchdog: SilenceLimit, take: _Take) -> None:
    reader, content = ChatReader(node.name, sent), response.content
    with watchdog.watching():
        while not reader.done:
            data = await content.readany()
            watchdog.listening = False
            events: list[NodeEvent] = []
            try:
                events.extend(reader.feed(data) if data else reader.close())
            except NodeFault as fault:
                fault.reword(without_secrets(fault.problem, node.settings))
                if events and (taking := take(events)):
                    await taking
                raise
            if reader.done and not content.at_eof():
                await _finish(response)
            if events:
                if taking := take(events):
                    await taking
                watchdog.heard()
            watchdog.listening = True


async def _finish(response: aiohttp.ClientResponse) -> None:
    """Reads to the end, so that the node has let go of its slot and the connection can be used again."""
    with contextlib.suppress(TimeoutError, aiohttp.ClientError):
        async with asyncio.timeout(_LAST_BYTES_S):
            while await response.content.readany():
                pass


async def _error_body(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readexactly(_ERROR_BYTES)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


@contextlib.contextmanager
def _as_node_faults(node: Node, watchdog: SilenceLimit) -> Iterator[None]:
    """aiohttp keeps its error in a cycle, so a traceback on it would keep the request's body in memory."""
    try:
        yield
    except (aiohttp.ClientError, OSError, MemoryError) as error:
        raise _fault_of(error, node.name, watchdog.paused_s) from error.with_traceback(None)
    except RuntimeError as error:
        if cause := shortage(error):
            raise LocalFailure(node.name, cause) from None
        raise


def _fault_of(error: Exception, node: str, paused_s: float) -> NodeFault:
    if cause := shortage(error):
        return LocalFailure(node, cause)
    # aiohttp's limit on connecting runs on through a pause.
    if paused_s > (0 if isinstance(error, TimeoutError) else _SLEEP_S):
        return LocalFailure(node, "was suspended, and lost the connection")
    if isinstance(error, aiohttp.ClientConnectorError | TimeoutError):
        return Unreachable(node, "cannot be reached", 503, "node_unreachable")
    return ConnectionLost(node, "closed the connection before the answer was complete")
