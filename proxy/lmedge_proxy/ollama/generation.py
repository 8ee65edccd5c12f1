"""Runs one chat on one node."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterator

import aiohttp

from lmedge_proxy.events import NodeEvent
from lmedge_proxy.ollama.faults import ConnectionLost, NodeFault, Unreachable, classify
from lmedge_proxy.ollama.reader import ChatReader
from lmedge_router.node import Node

_CONNECT_S = 5.0
# A node is silent through a load, a prefill and a whole tool call, and hanging up kills a load.
_SILENCE_S = 900.0
_LAST_BYTES_S = 0.25
_ERROR_BYTES = 64 * 2**10


def open_session() -> aiohttp.ClientSession:
    """aiohttp rather than httpx, which costs twice the processor time for each stream."""
    return aiohttp.ClientSession(
        # The scheduler is what limits connections.
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(connect=_CONNECT_S, sock_read=_SILENCE_S),
        headers={"Content-Type": "application/json"},
        cookie_jar=aiohttp.DummyCookieJar(),
    )


async def generate(session: aiohttp.ClientSession, node: Node, body: bytes) -> AsyncGenerator[list[NodeEvent]]:
    """Yields the events of each read from the socket. Closing the generator hangs up, which stops the node."""
    reader = ChatReader(node.name)
    url = f"{node.settings.url}/api/chat"
    with _as_node_faults(node):
        async with session.post(url, data=aiohttp.BytesPayload(body), allow_redirects=False) as response:
            if response.status != 200:
                raise classify(node.name, response.status, await _error_body(response))
            while not reader.done:
                data = await response.content.readany()
                events: list[NodeEvent] = []
                try:
                    for event in reader.feed(data) if data else reader.close():
                        events.append(event)
                except NodeFault:
                    if events:
                        yield events
                    raise
                if reader.done:
                    await _finish(response)
                if events:
                    yield events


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
def _as_node_faults(node: Node) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
        raise Unreachable(node.name, "cannot be reached", 503, "node_unreachable") from error
    except TimeoutError as error:
        raise NodeFault(node.name, f"sent nothing for {_SILENCE_S:.0f} s", 504, "node_timeout") from error
    except (aiohttp.ClientError, OSError) as error:
        raise ConnectionLost(node.name, "closed the connection before the answer was complete") from error
