"""Comments in each long silence of a stream, so that nothing on the way times out. The first sends the headers."""

import asyncio

from lmedge_proxy.api.connection import Connection
from lmedge_proxy.api.dialect import Dialect


class Heartbeats:
    """Most streams never need one, so a timer waits, and a task is made only to write."""

    def __init__(self, connection: Connection, dialect: Dialect, every_s: float) -> None:
        self._connection, self._dialect, self._every_s = connection, dialect, every_s
        self._loop = asyncio.get_running_loop()
        self._next: asyncio.TimerHandle | asyncio.Task[None] | None = None
        self._wait()

    def close(self) -> None:
        if self._next:
            self._next.cancel()
            self._next = None

    def _wait(self) -> None:
        if heartbeat := self._dialect.heartbeat:
            self._next = self._loop.call_at(self._connection.written_at + self._every_s, self._begin, heartbeat)

    def _begin(self, heartbeat: bytes) -> None:
        self._next = self._loop.create_task(self._beat(heartbeat))

    async def _beat(self, heartbeat: bytes) -> None:
        connection = self._connection
        if self._loop.time() - connection.written_at > self._every_s / 2:
            if not connection.started:
                # Not the node and tag: a failure could still change them.
                await connection.start(200, self._dialect.stream_headers)
            await connection.write(heartbeat)
        self._wait()
