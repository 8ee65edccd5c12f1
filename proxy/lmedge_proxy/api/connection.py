"""One client's connection, at the level of ASGI."""

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any
from urllib.parse import quote

from litestar.types import Receive, Send

from lmedge_proxy.errors import RequestError

MAX_BODY_BYTES = 64 * 2**20


class ClientLeft(Exception):
    pass


class Connection:
    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive = receive
        self._send = send
        self.started = False

    async def body(self) -> bytes:
        parts, size = [], 0
        while (message := await self._receive())["type"] == "http.request":
            parts.append(message["body"])
            size += len(message["body"])
            if size > MAX_BODY_BYTES:
                raise RequestError(413, "body_too_large", f"The request body is over {MAX_BODY_BYTES // 2**20} MiB.")
            if not message.get("more_body"):
                return b"".join(parts)
        raise ClientLeft

    async def while_connected(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work`, and cancels it if the client leaves. Servers do not do that for a handler."""
        working = asyncio.create_task(work)
        # With the body read, the next message is the disconnect.
        leaving = asyncio.ensure_future(self._receive())
        try:
            await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        finally:
            leaving.cancel()
            if working.cancel():
                await asyncio.wait([working])
        if working.cancelled():
            raise ClientLeft
        working.result()

    async def start(self, status: int, headers: Mapping[str, str]) -> None:
        self.started = True
        # A node's name is the operator's text, and may be in any script.
        encoded = [(name.encode(), quote(value, safe=" /:;=,[]@+").encode()) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": encoded})

    async def write(self, data: bytes, more: bool = True) -> None:
        await self._send({"type": "http.response.body", "body": data, "more_body": more})

    async def send_json(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
        await self.start(status, {"content-type": "application/json", "content-length": str(len(body)), **headers})
        await self.write(body, more=False)
