"""One client's connection, at the level of ASGI."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from typing import Any
from urllib.parse import quote

from litestar.types import Receive, Send

# A write that takes longer than this has waited for the client.
_STALL_S = 0.005


class ClientLeft(Exception):
    pass


def aborter(send: Send) -> Callable[[], None]:
    """ASGI cannot hang up on a client that does not read, so this goes to uvicorn's socket, given uvicorn's `send`."""
    transport = getattr(getattr(send, "__self__", None), "transport", None)
    return transport.abort if transport else lambda: None


class Connection:
    def __init__(self, receive: Receive, send: Send, abort: Callable[[], None], patience_s: float) -> None:
        """The client may keep writes waiting for `patience_s` in all."""
        self.receive = receive
        self._send = send
        self._abort = abort
        self._patience_s = patience_s
        self.written_at = asyncio.get_running_loop().time()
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
        loop = asyncio.get_running_loop()
        began = loop.time()
        # Hanging up wakes the write, and shows as the client leaving.
        impatience = loop.call_later(self._patience_s, self._abort)
        try:
            await self._send({"type": "http.response.body", "body": data, "more_body": more})
        finally:
            impatience.cancel()
        self.written_at = loop.time()
        if self.written_at - began > _STALL_S:
            self._patience_s -= self.written_at - began

    async def send_json(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
        await self.start(status, {"content-type": "application/json", "content-length": str(len(body)), **headers})
        await self.write(body, more=False)
