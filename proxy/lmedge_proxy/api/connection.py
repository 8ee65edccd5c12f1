"""One client's connection, at the level of ASGI."""

import asyncio
import functools
from collections.abc import Coroutine, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

from litestar.types import HTTPResponseBodyEvent, Receive, Send

from lmedge_proxy.api.sockets.watch import WatchedHttp


class ClientLeft(Exception):
    pass


class Outlet(NamedTuple):
    send: Send  # the server's own
    headers: list[tuple[bytes, bytes]]  # that every reply has
    socket: WatchedHttp


class Connection:
    def __init__(self, receive: Receive, outlet: Outlet) -> None:
        self.receive = receive
        self._send, self._headers, self._socket = outlet
        self._loop = asyncio.get_running_loop()
        self.written_at = self._loop.time()
        self.started = self._has_left = False
        self._working: asyncio.Task[Any] | None = None

    @property
    def has_whole_body(self) -> bool:
        """Whether all of the request has arrived, so that `receive` will not wait."""
        return not self._socket.in_request

    async def while_connected(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work`, and cancels it if the client leaves. Servers do not do that for a handler."""
        task = self._working = asyncio.current_task()
        assert task
        self._socket.call_when_left(self._leave)
        try:
            await work
        except asyncio.CancelledError:
            if not (self._has_left and task.cancelling() == 1):
                raise
            raise ClientLeft from None
        finally:
            self._working = None
            if self._has_left:
                task.uncancel()

    def _leave(self) -> None:
        if self._working:
            self._has_left = True
            self._working.cancel()

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.started = True
        # One JSON document is complete before it is sent, so no node waits for its reader.
        self._socket.is_streaming = headers.get("content-type") != "application/json"
        encoded = [(name.encode(), _header_value(value)) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": encoded + self._headers})

    async def write(self, data: bytes, more: bool = True) -> None:
        """Waits while the client is behind, which in turn stops the reading from its node."""
        message: HTTPResponseBodyEvent = {"type": "http.response.body", "body": data, "more_body": more}
        await self._send(message)
        self.written_at = self._loop.time()

    async def send_json(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
        await self.start(status, {"content-type": "application/json", "content-length": str(len(body)), **headers})
        await self.write(body, more=False)


@functools.lru_cache(maxsize=1_024)
def _header_value(value: str) -> bytes:
    """A node's name is the operator's text, and may be in any script."""
    return quote(value, safe=" /:;=,[]@+").encode()
