"""One client's connection, at the level of ASGI."""

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any
from urllib.parse import quote

from litestar.types import HTTPResponseBodyEvent, Receive, Send

# A write that takes longer than this has waited for the client.
_STALL_S = 0.005


class ClientLeft(Exception):
    pass


def transport_of(send: Send) -> asyncio.WriteTransport | None:
    """ASGI cannot hang up on a client that does not read, so this goes to uvicorn's socket, given uvicorn's `send`."""
    return getattr(getattr(send, "__self__", None), "transport", None)


class Connection:
    def __init__(
        self, receive: Receive, send: Send, transport: asyncio.WriteTransport | None, patience_s: float
    ) -> None:
        """The client may keep writes waiting for `patience_s` in all."""
        self.receive = receive
        self._send = send
        self._transport = transport
        self._patience_s = patience_s
        self._loop = asyncio.get_running_loop()
        self.written_at = self._loop.time()
        self.started = False

    async def while_connected(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work`, and cancels it if the client leaves. Servers do not do that for a handler."""
        failures: list[Exception] = []

        async def attempt() -> None:
            try:
                await work
            except Exception as error:
                # A traceback leads back to its task. If the task held it, that cycle would keep the whole request.
                failures.append(error)

        working = asyncio.create_task(attempt())
        # With the body read, the next message is the disconnect.
        leaving = asyncio.ensure_future(self.receive())
        try:
            await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        finally:
            leaving.cancel()
            if working.cancel():
                await asyncio.wait([working])
        if working.cancelled():
            raise ClientLeft
        if failures:
            raise failures.pop()

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.started = True
        # A node's name is the operator's text, and may be in any script.
        encoded = [(name.encode(), quote(value, safe=" /:;=,[]@+").encode()) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": encoded})

    async def write(self, data: bytes, more: bool = True) -> None:
        """Waits while the client is behind, which in turn stops the reading from its node."""
        message: HTTPResponseBodyEvent = {"type": "http.response.body", "body": data, "more_body": more}
        transport, loop = self._transport, self._loop
        # A write waits only for earlier ones, so most need no timer.
        if transport is None or not transport.get_write_buffer_size():
            await self._send(message)
            self.written_at = loop.time()
            return
        began = loop.time()
        # Hanging up wakes the write, and shows as the client leaving.
        impatience = loop.call_later(self._patience_s, transport.abort)
        try:
            await self._send(message)
        finally:
            impatience.cancel()
        self.written_at = loop.time()
        if self.written_at - began > _STALL_S:
            self._patience_s -= self.written_at - began

    async def send_json(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
        await self.start(status, {"content-type": "application/json", "content-length": str(len(body)), **headers})
        await self.write(body, more=False)
