"""Writes a generation to its client, and breaks it where a script says so.

A request gives up its slot and leaves `active` before its last bytes are written. So a client that has seen
the end of one reply can send the next request at once, and is never counted twice.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from types import TracebackType
from typing import Self

import msgspec
from aiohttp import web

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.standin.dialects import Chat
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.script import Fault, Hold, Replay
from lmedge_lab.standin.steps import Step, join_steps
from lmedge_lab.standin.wire import JSON, RefusalError, json_response

_GARBAGE_LINE = b"<html>this line is not JSON</html>\n"
_ENDLESS_BLOCK = b"x" * 2**16
_ENDLESS_CAP_BYTES = 2**28
# Clients drop what they have not yet read when a connection breaks.
_READ_BEFORE_CUT_S = 0.02


class Delivery:
    """One generation request's stay in the server."""

    def __init__(self, node: Node, request: web.Request) -> None:
        self._node = node
        self._request = request
        self._inside = False
        self.response = web.StreamResponse()

    def __enter__(self) -> Self:
        self._inside = True
        self._node.active += 1
        self._node.peak_active = max(self._node.peak_active, self._node.active)
        self._node.inside[id(self)] = self._request
        transports = [request.transport for request in self._node.inside.values()]
        connected = sum(not transport.is_closing() for transport in transports if transport)
        self._node.peak_connected = max(self._node.peak_connected, connected)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if self._inside and self._node.serving and isinstance(error, asyncio.CancelledError | ConnectionError):
            self._node.cancelled += 1
        self._leave()
        # A write can meet the closed socket before aiohttp cancels the handler.
        return isinstance(error, ConnectionError)

    async def replay(self, replay: Replay) -> None:
        headers = {name: value for name, value in replay.headers.items() if name.lower() != "transfer-encoding"}
        self.response = web.StreamResponse(status=replay.status, headers=headers)
        *chunks, last = [chunk for chunk in replay.chunks if chunk] or [b""]
        for chunk in chunks:
            await self._write(chunk)
            await asyncio.sleep(0)
        self._leave()
        await self._write(last)

    async def send(
        self, dialect: Chat, tag: SimulatedTag, steps: AsyncGenerator[Step, None], event: Hold | Fault | None
    ) -> None:
        streamed = dialect.body.stream
        self.response.headers["Content-Type"] = dialect.stream_type if streamed else JSON
        made: list[Step] = []
        fatal: Fault | None = None
        async with aclosing(steps):
            async for step in steps:
                if event and (len(made) >= event.after_lines or step.done_reason):
                    fatal, event = await self._interrupt(event), None
                    if fatal:
                        break
                made.append(step)
                if streamed and not step.done_reason:
                    await self._write(dialect.line(step))
        self._leave()

        if fatal:
            await self._fail(fatal, dialect, tag, made)
        elif streamed:
            await self._write(dialect.line(made[-1]))
        else:
            await self._write_whole(dialect, made)

    async def _interrupt(self, event: Hold | Fault) -> Fault | None:
        """Do what must happen while the slot is held. Returns the fault if it ends the answer."""
        if isinstance(event, Hold):
            await event.pause()
            return None
        match event.kind:
            case "garbage":
                await self._write(_GARBAGE_LINE)
                return None
            case "hang":
                await asyncio.Event().wait()
            case "endless_line":
                await self._write(b'{"message":{"role":"assistant","content":"')
                for _ in range(_ENDLESS_CAP_BYTES // len(_ENDLESS_BLOCK)):
                    await self._write(_ENDLESS_BLOCK)
                    await asyncio.sleep(0)
            case "disconnect" if self.response.prepared:
                await asyncio.sleep(_READ_BEFORE_CUT_S)
        return event

    async def _fail(self, fault: Fault, dialect: Chat, tag: SimulatedTag, made: list[Step]) -> None:
        match fault.kind:
            case "error_line":
                self._node.runners.kill(tag)
                if not dialect.body.stream:
                    raise RefusalError(500, fault.message)
                await self._write(dialect.error_line(fault.message))
            case "silent_end" if not dialect.body.stream:
                await self._write_whole(dialect, made)
            case "disconnect" if self._request.transport:
                self._request.transport.abort()

    async def _write_whole(self, dialect: Chat, made: list[Step]) -> None:
        body = dialect.whole(join_steps(made))
        if self.response.prepared:
            await self._write(msgspec.json.encode(body))
        else:
            self.response = json_response(body)

    async def _write(self, data: bytes) -> None:
        if not self.response.prepared:
            await self.response.prepare(self._request)
        await self.response.write(data)

    def _leave(self) -> None:
        if self._inside:
            self._inside = False
            self._node.active -= 1
            del self._node.inside[id(self)]
