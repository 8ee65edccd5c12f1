"""HTTP to one node, for any backend: TLS, headers, limits, and network errors turned into faults."""

import asyncio
import contextlib
import errno
import functools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from ssl import SSLContext, create_default_context
from typing import Any, Protocol, TypeVar

import aiohttp
import msgspec
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import HttpProcessingError

from lmedge_config.schema import NodeSettings
from lmedge_proxy.backends import faults
from lmedge_proxy.backends.pauses import awake_timeout
from lmedge_proxy.backends.shortages import shortage
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.events import NodeEvent
from lmedge_router.state.changes import NodeChange, Uploaded
from lmedge_router.state.node import Node

_ASKING_S, _LAST_BYTES_S = 5.0, 0.25
_MAX_REPLY_BYTES, _ERROR_BYTES = 16 * 2**20, 64 * 2**10
# A smaller upload says nothing of the link, since socket buffers take it at once.
_TIMED_BYTES = 2**20
# A machine that sleeps for longer than this may wake without its connections.
_SLEEP_S = 2.0
_SHORTEST_SECRET = 6
# A connection that was being closed fails within a round trip.
_CLOSING_S, _MOST_SENDS = 1.0, 3

_Reply = TypeVar("_Reply")

# Is given the events of one read. If it returns an awaitable, the next read waits for that.
Sink = Callable[[list[NodeEvent]], Awaitable[None] | None]
# Makes a fault of the node's name, the status and text of its error, and the body that it was sent.
Classify = Callable[[str, int, str, bytes], faults.NodeFault]


class Reader(Protocol):
    """Turns the bytes of a streamed answer into events. If they end first, `close` must finish it or raise."""

    done: bool

    def feed(self, data: bytes) -> Iterator[NodeEvent]: ...

    def close(self) -> Iterator[NodeEvent]: ...


@functools.cache
def tls(ca_file: str | None) -> SSLContext:
    """The context is cached, because reading the system's trust store is slow."""
    return create_default_context(cafile=ca_file)


def without_secrets(text: str, node: NodeSettings) -> str:
    """Hides the values of the node's headers, since a gateway may quote the one that it refused."""
    for value in node.headers.values():
        for secret in (value, *value.split()[1:]):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, "***")
    return text


def open_session(ssl: SSLContext | bool = True) -> aiohttp.ClientSession:
    """It sets no limit on connections, since the scheduler does. httpx would cost twice the processor time."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, ssl=ssl),
        headers={"Content-Type": "application/json", "Accept-Encoding": "identity"},
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
    )


class Transport:
    def __init__(self, node: Node, attempts: aiohttp.ClientSession, report: Callable[[NodeChange], object]) -> None:
        """All nodes share the session for `attempts`, so that an answer can outlast its node's removal."""
        self.node, self._attempts, self.report = node, attempts, report
        self.polls: aiohttp.ClientSession | None = None  # open while the node is being polled
        self.one_of_many = False  # then it should get one call at a time, since connections to every node add up
        self.closes_idle = False  # the server may close a connection that it has offered to keep
        self.date = ""  # the node's own clock, from its latest reply to `ask`

    async def ask(self, path: str, sent: object = None) -> bytes:
        """A short call that takes no slot: a GET, or a POST of `sent` as JSON. Raises NoAnswer."""
        settings = self.node.settings
        try:
            async with awake_timeout(_ASKING_S):
                status, body = await self._fetch(path, sent)
        except TimeoutError:
            raise faults.NoAnswer(f"did not answer within {_ASKING_S:.0f} s") from None
        except (aiohttp.ClientError, HttpProcessingError, OSError, MemoryError, RuntimeError) as error:
            if cause := shortage(error):
                raise faults.NotAsked(f"could not be asked, since LMEdge {cause}") from None
            if isinstance(error, RuntimeError):
                raise
            kind = faults.Refused if isinstance(error, aiohttp.ClientConnectorError) else faults.NoAnswer
            raise kind(f"cannot be reached ({without_secrets(_cause(error), settings)})") from None
        if status in (401, 403, 407):
            raise faults.Unexpected(f"answered {path} with HTTP {status}: see nodes.headers", status)
        if status != 200:
            text = faults.error_text(without_secrets(body.decode(errors="replace"), settings))[:80]
            raise faults.Unexpected(f"answered {path} with HTTP {status} {text}".strip(), status)
        return body

    async def call(self, path: str, body: bytes, watchdog: Watchdog, classify: Classify) -> bytes:
        """A step of an attempt, whose reply is read whole. It may load a model, so the attempt's limits hold."""
        async with self.posting(path, body, watchdog, classify) as response:
            return await watchdog.guard(read_up_to(response, _MAX_REPLY_BYTES))

    async def stream(
        self, path: str, body: bytes, watchdog: Watchdog, classify: Classify, reader: Reader, sink: Sink
    ) -> None:
        """Runs one generation. Cancelling this hangs up, which stops the node."""
        async with self.posting(path, body, watchdog, classify) as response:
            # The reading has a task of its own, so that each token wakes three frames and not the request's twenty.
            await asyncio.create_task(self._read(response, watchdog, reader, sink))

    @contextlib.asynccontextmanager
    async def posting(
        self, path: str, body: bytes, watchdog: Watchdog, classify: Classify
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yields a reply of 200. Any other, or a failure to read it, raises a NodeFault. With no body it is a GET."""
        node, timeout = self.node, aiohttp.ClientTimeout(connect=watchdog.connect_s)
        with _as_node_faults(node.name, watchdog):
            data = _TimedBody(body, self.report, watchdog) if len(body) >= _TIMED_BYTES else aiohttp.BytesPayload(body)
            ask = functools.partial(
                self._request, self._attempts, "POST" if body else "GET", path, data=data, timeout=timeout
            )
            async with await watchdog.guard(_resend_if_closed(ask) if self.closes_idle else ask()) as response:
                if response.status != 200:
                    text = (await watchdog.guard(read_up_to(response, _ERROR_BYTES))).decode(errors="replace")
                    raise _with_status(
                        classify(node.name, response.status, without_secrets(text, node.settings), body),
                        response.status,
                    )
                yield response

    def _request(
        self, session: aiohttp.ClientSession, method: str, path: str, **more: Any
    ) -> Awaitable[aiohttp.ClientResponse]:
        node = self.node.settings
        ssl = tls(node.ca_file) if node.url.startswith("https:") else True
        return session.request(method, node.url + path, headers=node.headers, ssl=ssl, allow_redirects=False, **more)

    async def _fetch(self, path: str, sent: object) -> tuple[int, bytes]:
        if self.polls is None or self.polls.closed:
            raise faults.NoAnswer("has left the cluster" if self.polls else "is not being watched")
        async with await self._request(self.polls, "GET" if sent is None else "POST", path, json=sent) as response:
            body = await read_up_to(response, _MAX_REPLY_BYTES + 1)
        if len(body) > _MAX_REPLY_BYTES:
            raise faults.NoAnswer(f"answered {path} with over {_MAX_REPLY_BYTES // 2**20} MiB")
        self.date = response.headers.get("Date", "")
        return response.status, body

    async def _read(self, response: aiohttp.ClientResponse, watchdog: Watchdog, reader: Reader, sink: Sink) -> None:
        content = response.content
        with watchdog.watching():
            while not reader.done:
                data = await content.readany()
                watchdog.listening = False
                events: list[NodeEvent] = []
                try:
                    events.extend(reader.feed(data) if data else reader.close())
                    if not (data or reader.done):
                        raise faults.NodeFault(self.node.name, "ended the answer before it was complete")
                except faults.NodeFault as fault:
                    fault.reword(without_secrets(fault.problem, self.node.settings))
                    if events and (taking := sink(events)):
                        await taking
                    raise
                if reader.done and not content.at_eof():
                    await _finish(response)
                if events:
                    if taking := sink(events):
                        await taking
                    watchdog.heard()
                watchdog.listening = True


class _TimedBody(aiohttp.BytesPayload):
    """Measures the link. It can only look too fast, since the body's tail is in a buffer when the write ends."""

    def __init__(self, body: bytes, report: Callable[[NodeChange], object], watchdog: Watchdog) -> None:
        super().__init__(body)
        self._report, self._watchdog = report, watchdog

    async def write_with_length(self, writer: AbstractStreamWriter, content_length: int | None) -> None:
        began = time.monotonic()
        await super().write_with_length(writer, content_length)
        await writer.drain()
        if not self._watchdog.paused_s:
            self._report(Uploaded(self.size or 0, time.monotonic() - began))


def decoded(data: bytes | msgspec.Raw, shape: type[_Reply], path: str, server: str) -> _Reply:
    """The reply to `ask`. The body decides, since some servers answer any path with 200."""
    try:
        return msgspec.json.decode(data, type=shape)
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise faults.Unexpected(f"did not answer {path} as {server} does") from None


async def _resend_if_closed(ask: Callable[[], Awaitable[aiohttp.ClientResponse]]) -> aiohttp.ClientResponse:
    """Sends again if the request met a connection that was just being closed, which is no fault of the node's.

    llama-server closes one after every stream, and most other servers after five idle seconds.
    """
    lost: aiohttp.ClientError | None = None
    for _ in range(_MOST_SENDS):
        began = time.monotonic()
        try:
            return await ask()
        except aiohttp.ClientConnectorError as error:
            # If the server has gone since the first try, that is what happened to the request.
            raise lost or error from None
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError) as error:
            lost = error.with_traceback(None)
            if time.monotonic() > began + _CLOSING_S:
                break
    assert lost
    raise lost


def _with_status(fault: faults.NodeFault, status: int) -> faults.NodeFault:
    fault.node_status = status
    return fault


async def _finish(response: aiohttp.ClientResponse) -> None:
    """Reads to the end, so that the node has freed its slot and the connection can be used again."""
    with contextlib.suppress(TimeoutError, aiohttp.ClientError):
        async with asyncio.timeout(_LAST_BYTES_S):
            while await response.content.readany():
                pass


async def read_up_to(response: aiohttp.ClientResponse, size_bytes: int) -> bytes:
    try:
        return await response.content.readexactly(size_bytes)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


@contextlib.contextmanager
def _as_node_faults(node: str, watchdog: Watchdog) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientError, OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not shortage(error):
            raise
        # aiohttp keeps its error in a cycle, so a traceback on it would keep the request's body in memory.
        raise _fault_of(error, node, watchdog.paused_s) from error.with_traceback(None)


def _fault_of(error: Exception, node: str, paused_s: float) -> faults.NodeFault:
    if cause := shortage(error):
        return faults.LocalFailure(node, cause)
    # aiohttp's limit on connecting runs on while LMEdge is paused.
    if paused_s > (0 if isinstance(error, TimeoutError) else _SLEEP_S):
        return faults.LocalFailure(node, "was suspended, and lost the connection")
    if isinstance(error, aiohttp.ClientConnectorError | TimeoutError):
        return faults.Unreachable(node, "cannot be reached", 503, "node_unreachable")
    return faults.ConnectionLost(node, "closed the connection before the answer was complete")


def _cause(error: BaseException) -> str:
    """The operating system's reason, without the address and the options that aiohttp wraps it in."""
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.ClientPayloadError | HttpProcessingError):
        return "its reply is cut short, or is not HTTP"
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it hung up without an answer"
    while error.__cause__:
        error = error.__cause__
    # A name with several addresses fails with one text for all of them.
    if isinstance(error, ConnectionRefusedError) or f"[Errno {errno.ECONNREFUSED}]" in str(error):
        return "connection refused"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
